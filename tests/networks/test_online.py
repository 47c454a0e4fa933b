import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpukit import InputError
from gpukit import networks as nets

RNG = np.random.default_rng(0)
CALIBRATION, SIGNAL = RNG.standard_normal((2, 5, 1200)) + 100


def followed(signal, size, **options):
    online = nets.OnlineNetwork(CALIBRATION, 500, **options)
    return np.vstack([online.push(signal[:, at : at + size]) for at in range(0, 1200, size)])


@pytest.mark.parametrize("size", [1, 7, 64, 1200])
@pytest.mark.parametrize("options", [{"line_freq": 50}, {"step": 0.2}])
def test_any_block_size_gives_the_offline_causal_result(size, options):
    signal = SIGNAL.copy()
    signal[1, 300:320] = signal[:, 700:710] = np.nan
    power = nets.zscore(*(nets.band_power(x, 500, **options) for x in (signal, CALIBRATION)))
    expected = nets.pagerank(nets.graph_of(nets.time_varying_network(power, causal=True)))
    expected[np.isnan(power[1:])] = np.nan
    assert np.isfinite(expected).mean() > 0.7
    assert_allclose(followed(signal, size, **options)[1:], expected, 0, 1e-9)


def test_later_samples_change_nothing_earlier():
    changed = SIGNAL.copy()
    changed[:, 600:] *= 3
    a, b = (followed(signal, 1200, average=True, intercept=True) for signal in (SIGNAL, changed))
    complete = (600 - 64) // 8 + 1
    assert_allclose(a[:complete], b[:complete], 0, 1e-12)
    assert not np.allclose(a[complete], b[complete])


def test_a_step_comes_with_the_last_sample_of_its_window():
    online = nets.OnlineNetwork(CALIBRATION, 500)
    assert [len(online.push(SIGNAL[:, :size])) for size in (63, 0, 1, 7, 1)] == [0, 0, 1, 0, 1]
    assert online.time == pytest.approx([72 / 500])
    with pytest.raises(InputError, match=r"\(5, samples\)"):
        online.push(SIGNAL.T)


def test_a_running_map_settles_on_the_mean_network():
    trials = 1 + np.tril(np.ones((4, 4))) + RNG.normal(0, 0.5, (40, 10, 4, 4))
    running, stable = nets.RunningMap(), []
    for trial in trials:
        ranks = running.add(trial)
        stable.append(running.stable)
    assert_allclose(ranks, nets.pagerank(nets.graph_of(trials.mean(axis=(0, 1)))), 0, 1e-11)
    assert not any(stable[:5])
    assert stable[-1]
