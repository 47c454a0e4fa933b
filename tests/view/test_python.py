"""Searches, marks and figures without a browser."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from sklearn.metrics import adjusted_mutual_info_score

import gpukit
from gpukit.api.exporting import export
from gpukit.methods.statemap.review import Mark, remove_mark, save_mark
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.plots.style import colour_of
from gpukit.states import Coarse
from gpukit.states.similar import StretchIndex
from gpukit.store.folder import Folder
from tests.view.support import NIGHT_S, PAUSE, SEIZURES, samples, seizure_in


@pytest.mark.parametrize("part", [1, 1 / 3])
def test_one_seizure_ranks_the_other_three_first(result, part):
    for number, (onset, length) in enumerate(SEIZURES):
        found = result.similar(onset + length * (1 - part) / 2, length * part, 5)
        first = [seizure_in(start, duration) for start, duration, _ in found.to_numpy()[:3]]
        assert sorted([number, *first]) == [0, 1, 2, 3]
        assert found.similarity.is_monotonic_decreasing


def test_withheld_seizures_are_among_the_five_most_unusual_stretches_of_their_nights(result):
    ranked = RunStates.required(result.path).unusual()
    nights = ([one for one in ranked if one["start"] // NIGHT_S == n][:5] for n in range(3))
    found = {seizure_in(one["start"], one["duration"]) for night in nights for one in night}
    assert found >= {0, 1, 2, 3}


def test_a_focal_pattern_is_found_whatever_the_background():
    rng = np.random.default_rng(0)
    depth = np.repeat(rng.normal(0, 1, 20), 100)[:, None, None] * rng.normal(0, 1, (40, 10))
    levels = depth + rng.normal(0, 0.3, depth.shape)
    for start in (150, 850, 1750):
        levels[start : start + 10, 5:8, 3:7] += 4
    levels[1000:1100], levels[1500:, 20] = np.nan, np.nan
    index = StretchIndex.of(Coarse(levels, np.arange(2000) + 0.5, 1.0))
    assert sorted(index.most_like(150, 10, 2)["start"]) == [850, 1750]
    starts = index.most_like(400, 50, 200)["start"]
    assert np.diff(np.sort([400, *starts])).min() >= 50 and not any(975 < s < 1075 for s in starts)
    with pytest.raises(gpukit.InputError, match="no valid signal in the 20 s from 1010 s"):
        index.most_like(1010, 20)


def test_marks_are_the_next_runs_events(result, stay):
    folder, late = Folder(result.path), NIGHT_S + PAUSE[1] + 5
    marks = [Mark(12.5, 0.0, 'spike, "é"; #2'), Mark(late, 4.0, "bad"), Mark(late + 1, 0.0, "x")]
    for mark in marks:
        save_mark(folder, mark)
    export(folder, "csv", "annotations", "bids")
    for inputs, table, shift in (("night*", "marks", 0), ("night2", "marks_by_clock", NIGHT_S)):
        read = gpukit.read(stay[0] / inputs, events=result.path / f"export/{table}.csv")
        found = {(one.onset + shift, one.duration, one.label) for one in read.events}
        assert found >= {(m.start, m.duration, m.label) for m in marks if m.start > shift}
        assert (read.times(read.bad_spans) + shift).tolist() == [[late, late + 4]]
    (in_file,) = result.path.glob("export/by_file/3_*mark_annotations.txt")
    assert in_file.read_text().splitlines()[2:] == ["5,4,bad", "6,0,x"]
    for mark in marks:
        remove_mark(folder, mark)
    export(folder, "csv")
    assert (result.path / "export/marks.csv").read_text() == "onset,duration,label\n"


def test_traces_are_plotted_from_a_start_and_the_map_in_a_colour(result, stay):
    start = NIGHT_S + PAUSE[1] + 3
    times, drawn = result.plot_traces(start=start, duration=2).axes[0].lines[4].get_data()
    np.testing.assert_allclose(times, start + np.arange(256) / 128)
    assert np.corrcoef(drawn, samples(stay[0], start, 256)[4])[0, 1] == pytest.approx(-1)
    with pytest.raises(gpukit.InputError, match="Nothing was recorded"):
        result.plot_traces(start=40_000)

    dots = result.plot_regions(colour="state").axes[0].collections[-1]
    drawn, true = (np.lexsort(places.T) for places in (dots.get_offsets(), result.embedding))
    inks = to_rgba_array([colour_of(n) for n in result.state[true]])
    assert np.mean((dots.get_facecolors()[drawn] == inks).all(axis=1)) > 0.99
    assert "LH2" in result.plot_density(colour=("LH2", 10)).axes[-1].get_xlabel()
    for wrong in ("weather", ("LH*", 10), [1, 2]):
        with pytest.raises(gpukit.InputError):
            result.plot_arcs(colour=wrong)


def test_a_sweep_is_a_dict_that_compares_its_runs():
    table = np.random.default_rng(0).random((150, 5))
    runs = gpukit.sweep(features=table, over={"sigma": [0.5, 2]}, rate=10, progress=False)
    assert isinstance(runs, dict) and list(runs) == [(0.5,), (2,)]
    fine, coarse = (one.region for one in runs.values())
    row = runs.table().iloc[1]
    assert (row.sigma, row.n_regions) == (2, runs[2,].map.n_regions)
    assert row.agreement == pytest.approx(adjusted_mutual_info_score(fine, coarse))
    assert row.mean_visit == pytest.approx(15 / (1 + np.count_nonzero(np.diff(coarse))))
    assert [ax.get_title("left").split("\n")[0] for ax in runs.plot().axes] == [
        "sigma 0.5",
        "sigma 2",
    ]
