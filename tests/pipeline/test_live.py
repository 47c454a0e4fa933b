"""A saved map that follows a recording, against the same map applied to the whole of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpukit
from tests.pipeline import support


def followed(live, signal, size):
    parts = [live.push(signal[:, at : at + size]) for at in range(0, signal.shape[1], size)]
    parts.append(live.finish())
    return {name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])}


def assert_as_offline(found, result):
    assert_allclose(found["time"], result.time)
    assert_array_equal(found["region"] == 0, result.region == 0)
    assert np.mean(found["region"] == result.region) > 0.99
    assert np.nanmedian(np.abs(found["novelty"] - result.novelty)) < 0.005 * np.nanmean(
        result.novelty
    )


@pytest.fixture(scope="module")
def signal():
    samples = support.planted(seed=1)
    samples[:, 700:760], samples[2, 1200:1400] = np.nan, 0
    return samples


@pytest.mark.parametrize("delay", [None, 2])
def test_the_block_size_changes_nothing(small_run, signal, delay):
    state_map = gpukit.StateMap(small_run)
    whole, *others = (followed(state_map.follow(64, delay=delay), signal, n) for n in (9999, 1, 37))
    for other in others:
        for name, values in whole.items():
            assert_array_equal(other[name], values)
    if delay is None:
        assert_as_offline(whole, state_map.apply(signal, sfreq=64, **support.QUIET))


@pytest.mark.parametrize("delay", [None, 0.5])
def test_no_frame_waits_longer_than_the_stated_delay(small_run, signal, delay):
    live, waits = gpukit.StateMap(small_run).follow(64, delay=delay), []
    for sample in range(700):
        waits.extend(sample / 64 - live.push(signal[:, sample : sample + 1]).time)
    assert max(waits) == pytest.approx(live.delay)
    assert delay is None or live.delay == delay


@pytest.mark.parametrize("options", [{"reference": "bipolar"}, {"preset": "robust"}])
def test_the_map_brings_its_reference_and_preset(tmp_path, signal, options):
    result = support.run(signal, tmp_path / "run", **options)
    live = result.map.follow(64, [f"CH{number}" for number in range(8, 0, -1)])
    assert_as_offline(followed(live, signal[::-1], 500), result)


def test_what_does_not_suit_the_map_is_refused(small_run):
    state_map = gpukit.StateMap(small_run)
    with pytest.raises(gpukit.InputError, match="other channels"):
        state_map.follow(64, ["ch1", "ch2"])
    with pytest.raises(gpukit.InputError, match="Nyquist"):
        state_map.follow(32)
    with pytest.raises(gpukit.InputError, match=r"\(8, samples\)"):
        state_map.follow(64).push(np.zeros((100, 8)))
