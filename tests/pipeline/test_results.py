"""What a run stores, against what can be worked out without the pipeline."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpukit
from gpukit import InputError
from gpukit.backends import get_backend
from gpukit.methods.statemap import kept_signal
from gpukit.methods.statemap.fitting import blocks_of
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.results import Chunks
from gpukit.signal import Features, Stretch
from gpukit.store.folder import Folder
from tests.pipeline.support import QUIET, assert_same_result, facts, planted, run, stored
from tests.recording.writers import signal_store


def test_the_variables_agree_with_the_whole_recording_done_at_once(small_input, small_run):
    result, sample = stored(small_run), stored(small_run, "sample")
    recording, state_map = gpukit.read(small_input, 64), gpukit.StateMap(small_run)
    features = Features(tuple(np.geomspace(2, 24, 6)))
    whole = Stretch(recording, recording.segments[0], 0, 1920, features)
    amplitudes = whole.amplitudes(np.arange(1920), get_backend("cpu"))
    frames = amplitudes.reshape(1920, -1)

    np.testing.assert_allclose(result.time, np.arange(1920) / 64)
    np.testing.assert_allclose(sample.amplitude, amplitudes[sample.frame], atol=1e-3 * frames.max())
    nearest = gpukit.kl_divergence(frames, state_map.training).min(axis=1)
    np.testing.assert_allclose(result.novelty, nearest, atol=1e-3)
    steps = 64 * np.hypot(*np.diff(result.embedding, axis=0).T)
    np.testing.assert_allclose(result.speed, [np.nan, *steps], rtol=1e-5)
    trained = xr.open_zarr(small_run / "map.zarr")
    assert result.novelty[trained.frame.values].max() < 1e-3

    grid = trained.attrs["grid"]
    ix, iy = np.floor((result.embedding.values - grid["low"]) / grid["step"]).astype(int).T
    np.testing.assert_array_equal(result.region, trained.labels.values[ix, iy])
    assert result.attrs["sources"] == ["small.npy"]


def test_one_worker_or_two(small_input, tmp_path):
    for workers in (1, 2):
        run(small_input, tmp_path / str(workers), workers=workers, train_size=400)
    assert_same_result(tmp_path / "1", tmp_path / "2")


def test_a_map_gives_its_own_recording_the_same_result(small_input, small_run, tmp_path):
    gpukit.run(small_input, tmp_path, sfreq=64, map=small_run, chunk_seconds=5, **QUIET)
    assert_same_result(tmp_path, small_run)
    assert facts(tmp_path)["map"] == facts(small_run)["map"] | {"fitted": False, "from": "first"}
    assert not {"survey", "draw", "layout", "cut"} & facts(tmp_path)["timings"].keys()


def test_gaps_bad_stretches_and_a_dead_channel(tmp_path):
    signal = planted(40)
    signal[:4, 200:400] = np.nan
    signal[7, 1500:] = 0
    segments = [(0, 1301 / 64), (100, 1259 / 64)]
    signal_store(tmp_path / "gappy.zarr", signal, list("abcdefgh"), 64, segments)
    result = run(tmp_path / "gappy.zarr", tmp_path / "out", sfreq=None, rate=32)
    samples = np.r_[0:1301:2, 1301:2560:2]
    later, invalid = samples >= 1301, (samples >= 200) & (samples < 400)

    np.testing.assert_allclose(result.time, samples / 64 + later * (100 - 1301 / 64))
    np.testing.assert_array_equal(result.segment, later)
    np.testing.assert_array_equal(result.region == 0, invalid)
    np.testing.assert_array_equal(np.isfinite(result.novelty), ~invalid)
    np.testing.assert_array_equal(np.isfinite(result.embedding).all(axis=1), ~invalid)
    no_speed = invalid | np.isin(samples, [0, 400, 1301])
    np.testing.assert_array_equal(np.isnan(result.speed), no_speed)
    assert result.info["masked_s"]["missing"] == 200 / 64
    assert np.isfinite(result.map.training).all()
    assert not invalid[xr.open_zarr(result.map.path).frame.values].any()


def test_tied_frames_do_not_hang_the_fit():
    rows = np.repeat([[1.0, 2, 3], [3, 2, 1]], 60, axis=0)
    region = gpukit.run(features=rows, regions=2, **QUIET).region
    assert region.min() > 0 and not set(region[:60]) & set(region[60:])


def test_an_input_without_valid_frames(small_run, tmp_path):
    signal = planted(10)
    for first in range(4):
        # Every channel works at times, and three are missing at all times.
        signal[np.arange(first * 2, first * 2 + 3) % 8, first * 160 : first * 160 + 160] = np.nan
    with pytest.raises(InputError, match="0 valid frames of 640"):
        run(signal, tmp_path)
    result = run(signal, tmp_path, map=small_run, report=True)
    assert not result.region.any() and "No frame is valid" in result.info["warnings"][-1]


def test_a_very_short_recording_still_works():
    result = gpukit.run(planted(1), sfreq=64, regions=3, **QUIET)
    assert len(result) == 64 and result.region.min() == 1
    assert result.info["settings"]["train_size"] == 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freqs": (2, 20, 6)}, "--freqs 2 20 6 contradicts the map .* 2 24 6"),
        ({"line_freq": 50}, "--line-freq 50 contradicts"),
        ({"perplexity": 11}, "--perplexity 11 contradicts"),
        ({"sigma": None, "regions": 99}, "--regions 99 contradicts"),
        ({"reference": "average"}, "--reference average contradicts"),
        ({"channels": ["ch1", "ch2"]}, "made for other channels"),
        ({"sfreq": 40}, "bands up to 24 Hz"),
        ({"map": "nowhere"}, "nowhere does not exist"),
    ],
)
def test_what_contradicts_a_map_is_refused(small_input, small_run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(small_input, tmp_path / "out", **{"map": small_run} | options)
    assert not (tmp_path / "out").exists()


def test_a_damaged_map_is_refused(small_input, finished, tmp_path):
    (finished / "map.zarr/training/c/0/0").unlink()
    with pytest.raises(InputError, match="damaged: training/c/0/0"):
        run(small_input, tmp_path / "out", map=finished)


def test_a_map_carries_its_reference_and_notch_to_other_rates(tmp_path):
    from scipy.signal import resample

    signal = planted()
    first = run(signal, None, reference="average", line_freq=20)
    faster = resample(signal, 2 * signal.shape[1], axis=1)
    again = first.map.apply(gpukit.read(faster, 128), **QUIET)
    assert len(again) == len(first) and again.info["settings"]["line_freq"] == 20
    assert np.mean(again.region == first.region) > 0.9
    assert len(first.map.apply(signal, sfreq=64, rate=16, **QUIET)) == len(first) // 4


def test_a_reused_stage_gives_what_computing_it_would(small_input, small_run, tmp_path):
    run(small_input, tmp_path / "fresh", perplexity=5)
    run(small_input, tmp_path / "reused", perplexity=5, reuse=small_run)
    assert_same_result(tmp_path / "fresh", tmp_path / "reused")
    assert {"draw", "layout"} & facts(tmp_path / "reused")["timings"].keys() == {"layout"}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 3000), st.integers(1, 700), st.sampled_from([1, 10**5, 10**7]))
def test_the_sample_fills_its_store_and_stays_bounded(n_frames, frames, features):
    chunks = Chunks(n_frames, min(frames, n_frames), (features, 1))
    drawn = [chunks.sampled(i, np.random.default_rng(i)) for i in range(len(chunks))]
    sampled, variable = np.concatenate(drawn), chunks.sample[0]
    assert len(sampled) == variable.shape[0] and (np.diff(sampled) > 0).all()
    assert sampled[0] >= 0 and sampled[-1] < n_frames and 4 * features * len(sampled) <= 128e6
    assert all(len(part) == variable.rows for part in [part for part in drawn if len(part)][:-1])


@pytest.mark.parametrize("seed", range(5))
def test_quotas_follow_the_valid_frames(seed):
    rng = np.random.default_rng(seed)
    source = Request.of(None, np.ones((5000, 2)), {"rate": 10.0}).source
    edges = np.sort(rng.integers(0, 5001, 2 * seed))
    # Runs may touch the ends and each other, as they do at the edges of chunks.
    invalid = np.r_[[0, 1, 1, 2][: 4 * (seed > 1)], edges].reshape(-1, 2)
    invalid = invalid.astype(np.int64)
    valid = np.ones(5000, bool)
    for first, stop in invalid:
        valid[first:stop] = False
    blocks = blocks_of(source, invalid, 1000)
    assert sum(block.quota for block in blocks) == 1000
    for block in blocks:
        due = 1000 * valid[block.first : block.stop].sum() / valid.sum()
        assert abs(block.quota - due) <= 1 and block.quota <= 300


@pytest.mark.parametrize(("lost", "edges"), [(0, [0, 1920]), (128, [0, 896, 1792])])
def test_the_kept_signal_is_the_valid_stretches(tmp_path, lost, edges):
    signal = planted()
    signal[:, 896 : 896 + lost] = np.nan
    run(signal, tmp_path)
    assert kept_signal.load(Folder(tmp_path)).edges == edges
