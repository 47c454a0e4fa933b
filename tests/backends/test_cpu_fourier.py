import numpy as np
import pytest

from gpukit.backends.cpu import fourier


@pytest.mark.parametrize("n", [2, 3, 5, 32, 45, 600, 4096, 13_500])
def test_filtering_in_lanes_is_numpys(n):
    rng, plan = np.random.default_rng(n), fourier.butterflies_of(n)
    lanes = rng.standard_normal((n, 2, fourier.CHANNELS), np.float32)
    gains = rng.standard_normal((n, 2)) @ [1, 1j]
    spectrum = np.fft.fft(lanes[:, 0] + 1j * lanes[:, 1].astype(float), axis=0)
    expected = np.fft.ifft(spectrum * gains[:, None], axis=0)
    ordered = (gains / n)[plan.order].astype(np.complex64).view(np.float32)
    fourier.filter_in_place(lanes, plan.steps, plan.twiddles.view(np.float32), ordered)
    np.testing.assert_allclose(lanes[:, 0] + 1j * lanes[:, 1], expected, atol=1e-5)
