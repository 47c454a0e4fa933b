import shutil

import numpy as np
import pytest
import zarr

import gpukit
from benchmarks import presets, rare_states
from gpukit import InputError
from gpukit.methods.statemap import marks, tasks
from gpukit.simulate import Planted

QUIET = {"report": False, "progress": False, "workers": 1}
ROBUST = {"preset": "robust", "train_size": 500, "regions": 14, **QUIET}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return rare_states.with_rare_state(300, 10, tmp_path_factory.mktemp("events"))


@pytest.fixture(scope="module")
def withheld(recording, tmp_path_factory):
    return gpukit.run(recording, tmp_path_factory.mktemp("run"), withhold="rare", **ROBUST)


def later(seconds=60):
    return Planted(seconds, rare_states.CHANNELS, rare_states.SFREQ, seed=1).whole()


def test_regions_carry_planted_states_over_to_another_recording(withheld):
    signal, states = later()
    applied = withheld.map.apply(signal, sfreq=100, **QUIET)
    fitted = Planted(300, rare_states.CHANNELS, rare_states.SFREQ).whole()[1]
    assert applied.info["settings"]["rate"] == 10
    # Chance is 0.125. On so few channels the slow states are hard, for k-means too.
    assert presets.accuracy([(withheld.region, fitted[::10]), (applied.region, states[::10])]) > 0.5
    assert applied.novel.mean() < 0.1


def test_the_map_keeps_the_whitening_for_any_chunks_and_rate(recording, withheld):
    part = {"stop": 40, **QUIET}
    for options, step in [({"chunk_seconds": 7.3}, 1), ({"rate": 2}, 5)]:
        again = withheld.map.apply(recording, **part, **options)
        n = 300 // step
        np.testing.assert_allclose(again.novelty[:n], withheld.novelty[:300:step], atol=0.02)
        assert (again.region[:n] == withheld.region[:300:step]).mean() > 0.99


def test_frames_that_were_made_once_give_what_the_signal_gives(recording, withheld):
    assert "frames" in withheld.info["timings"]
    assert not (withheld.path / "records/frames").exists()
    again = withheld.map.apply(recording, **QUIET)
    for name in ("embedding", "sample/amplitude", "coarse/level"):
        ours, theirs = (zarr.open(r.path / "result.zarr" / name)[:] for r in (withheld, again))
        np.testing.assert_array_equal(ours, theirs)


def test_a_sparse_training_set_is_drawn_from_the_signal(recording):
    result = gpukit.run(recording, **ROBUST | {"train_size": 20, "regions": 2})
    assert "frames" not in result.info["timings"]
    stored = result.map._stored
    # A training frame is its own nearest neighbour.
    assert result.novelty[stored.array("frame")].max() < 0.1 * np.median(result.novelty)


def test_a_withheld_state_is_novel_and_gave_no_training_frame(recording, withheld):
    rare = rare_states.during(withheld, recording)
    assert withheld.novel[rare].mean() > 0.5 > 0.05 > withheld.novel[~rare].mean()
    assert not rare[withheld.map._stored.array("frame")].any()
    start, length = max(withheld.info["novel"]["stretches"], key=lambda stretch: stretch[1])
    assert 179 <= start < start + 4 <= start + length <= 191


def test_a_reserved_state_gets_a_region_of_its_own(recording):
    result = gpukit.run(recording, reserve=["rare"], **ROBUST)
    rare, trained = rare_states.during(result, recording), result.map._stored.array("frame")
    assert (len(set(trained)), rare[trained].sum()) == (500, 25)
    assert min(rare_states.own_region(result, rare)) > 0.85


def test_other_regions_are_cut_without_placing_again(recording, withheld, monkeypatch):
    monkeypatch.setattr(tasks, "place", lambda *_: pytest.fail("A chunk was placed again."))
    options = ROBUST | {"regions": 5, "withhold": "rare"}
    coarse = gpukit.run(recording, reuse=withheld, **options)
    np.testing.assert_array_equal(coarse.embedding, withheld.embedding)
    assert coarse.region.max() == 5 < withheld.region.max()


def test_a_lost_whitening_is_noticed_and_made_again(recording, withheld, tmp_path):
    folder = shutil.copytree(withheld.path, tmp_path / "copy")
    (folder / "map.zarr/axes/c/0/0").unlink()
    with pytest.raises(InputError, match="damaged"):
        gpukit.open(folder)
    mended = gpukit.run(recording, folder, withhold="rare", **ROBUST)
    np.testing.assert_array_equal(mended.region, withheld.region)


def test_a_short_recording_with_holes_is_mapped():
    signal = later(8)[0]
    signal[:, 300:350] = signal[0, 400:] = np.nan
    result = gpukit.run(signal, sfreq=100, **ROBUST)
    assert np.flatnonzero(result.region == 0).tolist() == list(range(30, 35))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reserve": "rar"}, "no event of that name. Its labels are 'rare'"),
        ({"reserve": "rare", "withhold": "rare"}, "both reserved and withheld"),
        ({"withhold": 3}, "the label of an event"),
        ({"metric": "kl"}, "Euclidean"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(recording, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        gpukit.run(recording, tmp_path / "out", **ROBUST | options)
    assert not (tmp_path / "out").exists()


def test_runs_of_frames_behave_as_sets():
    rng, frames = np.random.default_rng(0), np.arange(60)
    for n in [0, 1, *[6] * 30]:
        runs = np.sort(rng.integers(61, size=(n, 2)), axis=1)
        inside = ((frames >= runs[:, :1]) & (frames < runs[:, 1:])).any(axis=0)
        joined = marks.union(runs)
        assert marks.total(joined) == inside.sum()
        np.testing.assert_array_equal(marks.within(joined, frames), inside)
        np.testing.assert_array_equal(marks.within(marks.complement(joined, 60), frames), ~inside)


def test_a_real_seizure_is_novel_and_the_time_before_it_is_not(real_data):
    before, during = rare_states.seizure(real_data, "robust")
    assert before < 0.1 and during > 0.9


def test_open_and_closed_eyes_are_told_apart(real_data):
    problem = presets.pair([real_data / file for file in presets.PAIRS["eyes"]])
    assert presets.accuracy(presets.by_map("robust", problem)) >= 0.95
