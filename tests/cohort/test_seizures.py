from datetime import timedelta

import numpy as np
import pytest

import gpukit
from gpukit.dynamics.warping import _best_path
from gpukit.methods.statemap.page import stay
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.recording.labels import seizure_part
from tests.cohort.sleepers import SMALL
from tests.pipeline.support import QUIET
from tests.recording.writers import NOON, edf

# On each day, at 40 s: the channels that seize, for how long, and how it is marked.
SEIZURES = [
    ([0, 1], 20, "Seizure"),
    ([2, 3], 20, "sz"),
    ([0, 1], 36, "focal seizure"),
    ([2, 3], 30, "seizure onset"),
]


def test_seizures_are_alike_by_their_focus_however_long_they_last(tmp_path):
    rng, rows = np.random.default_rng(0), ["onset,duration,label"]
    for day, (focus, length, label) in enumerate(SEIZURES):
        x, t = rng.normal(0, 20, (4, 120 * 64)), np.linspace(0, 1, length * 64)
        for channel in focus:
            x[channel, 40 * 64 : 40 * 64 + len(t)] += 200 * np.sin(
                2 * np.pi * length * (20 * t - 8 * t**2)
            )
        edf(tmp_path / f"{day}.edf", x.astype(int), sfreq=64, start=NOON + timedelta(days=day))
        rows.append(f"{86_400 * day + 40},{length * (day < 3)},{label}")
    (tmp_path / "events.csv").write_text("\n".join([*rows, f"{86_400 * 3 + 70},0,Seizure end"]))
    run = gpukit.run(tmp_path, tmp_path / "out", **SMALL, **QUIET)
    seizures = run.to_dataframe("seizures")
    assert seizures.group.tolist() == [1, 2, 1, 2]
    assert seizures.duration.tolist() == [20, 20, 36, 30]
    path = run.to_dataframe("seizure_paths").query("seizure == 3")
    frames = np.searchsorted(run.time, seizures.onset[2] + path.since_onset - 1e-6)
    assert len(path) == 18
    np.testing.assert_array_equal(path[["x", "y"]], run.embedding[frames])
    (section,) = stay.sections(RunStates.open(run.path))
    assert section.items[0].startswith("Seizures 1, 3 are alike")


def test_the_warping_is_the_cheapest_of_all():
    def cheapest(i, j):
        if min(i, j) < 0:
            return 0 if i == j else np.inf
        return cost[i, j] + min(cheapest(i - 1, j), cheapest(i, j - 1), cheapest(i - 1, j - 1))

    for cost in np.random.default_rng(0).random((10, 4, 6)):
        assert cost[tuple(_best_path(cost).T)].sum() == pytest.approx(cheapest(3, 5))


def test_only_a_seizures_own_labels_count():
    labels = ["Seizure 2", "SZ_onset", "seizure end", "no seizure", "post-seizure", "spike"]
    assert list(map(seizure_part, labels)) == ["onset", "onset", "end", "", "", ""]
