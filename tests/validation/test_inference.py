from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.claims import statemap, weeks
from gpukit.validation import meaning, sequences
from gpukit.validation.events import before_events, clusters
from gpukit.validation.inference import familywise, mean_interval, share_interval
from gpukit.validation.stability import best_overlap
from gpukit.validation.states import jumps
from gpukit.validation.surrogates import explained, randomised
from gpukit.validation.tracks import Track, sittings


def wandering(rng, n=6000, shares=(0.2,) * 5, visit=20):
    return np.repeat(rng.choice(len(shares), n // visit, p=shares) + 1, visit).astype(np.uint16)


def test_familywise_p_values_are_exact():
    values = np.random.default_rng(0).lognormal(size=(20, 7))
    values[:, 3] = 5
    least = [familywise(np.roll(values, -row, axis=0)).min() for row in range(20)]
    assert sorted(least) == pytest.approx(np.arange(1, 21) / 20)
    assert familywise(values)[3] == 1


@pytest.mark.parametrize("n", [500, 501])
def test_surrogates_keep_every_cross_spectrum(n):
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((18, n), np.float32)
    surrogate = randomised(signal, rng)
    ours, theirs = (np.fft.rfft(x) * np.fft.rfft(x)[:, None].conj() for x in (signal, surrogate))
    np.testing.assert_allclose(ours, theirs, atol=0.01)
    assert abs(np.corrcoef(signal.ravel(), surrogate.ravel())[0, 1]) < 0.2


def test_scores_of_known_partitions():
    frames = np.array([[0], [2], [4], [6]], np.float32)
    assert explained(frames, np.array([1, 1, 3, 3])) == pytest.approx(16 / 20)
    overlap = best_overlap(np.array([1, 1, 1, 2]), np.array([2, 2, 1, 1]), 3)
    np.testing.assert_allclose(overlap, [2 / 3, 1 / 2, np.nan])


def test_a_jump_is_measured_in_the_usual_moves():
    """Oracle: white noise moves by √2 in two steps, and the larger of two such moves is taken."""
    rng, states = np.random.default_rng(0), np.arange(20_000) // 50 % 2
    points = rng.standard_normal((20_000, 2)) * [1, 9] + np.outer(states, [5, 0])
    sizes = jumps(points, states, np.zeros(20_000, bool), np.arange(50, 20_000, 50))
    assert sizes.mean() == pytest.approx(5 / 2**0.5 + 1 / np.pi**0.5, rel=0.04)


def test_intervals_count_independent_observations():
    values = np.random.default_rng(0).normal(size=9)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values)[1:] == pytest.approx(expected)
    # Twenty trials with no error, however many frames each has.
    low = share_interval(np.ones(2000, bool), np.arange(2000) // 100)[1]
    assert low == pytest.approx(stats.beta.ppf(0.025, 20.5, 0.5))


def test_a_sitting_ends_with_a_file_a_long_pause_or_a_day():
    hours = np.array([0, 0.5, 1, 3, *np.arange(3.5, 28, 0.5)])
    found = sittings(3600 * hours, (hours > 0.7).astype(int))
    assert hours[np.flatnonzero(np.diff(found)) + 1].tolist() == [1, 3, 27]


def test_events_within_half_a_day_are_one_cluster_for_a_day_at_most():
    assert clusters(3600.0 * np.array([11, 0, 22, 33, 46])).tolist() == [0, 0, 0, 1, 2]


def test_recovery_from_one_event_is_no_warning_of_the_next():
    track = weeks.week(0, weeks.at_night)[0]
    onsets = (np.arange(6)[:, None] * 98_000 + [10_000.0, 14_000.0]).ravel()
    track.classes[track.covered(onsets, onsets + 1000)] = weeks.REGIONS
    naive, careful = (
        before_events(track, onsets, np.zeros(12), (3600, 10), recovery) for recovery in (0, 1000)
    )
    assert weeks.REGIONS in naive["found"]
    assert weeks.REGIONS not in careful["found"]


def test_sleep_precedes_seizures_from_sleep_unless_controls_are_matched_for_it():
    found = []
    for seed in range(20):
        _, states, onsets = weeks.week(seed, weeks.from_sleep, naps=True)
        asked = states, onsets, np.zeros(6), (1800, 10), 0, 0
        found.append([before_events(*asked, own)["verdict"] == "found" for own in (None, states)])
    by_hour, by_state = np.sum(found, axis=0)
    assert by_hour >= 8 and by_state <= 2


def test_a_label_that_comes_once_needs_distinct_states_and_edges_within_a_file():
    classes = wandering(np.random.default_rng(0), 2000)
    classes[700:1100] = 6
    track, deep = Track(np.arange(2000.0), classes, 6, 1.0), {"N3": classes == 6}
    assert meaning.enrichment(track, deep, distinct=True)["found"].tolist() == [[0, 6]]
    filed = replace(track, files=np.digitize(track.times, [700, 1100]))
    for doubtful in (meaning.enrichment(track, deep), meaning.enrichment(filed, deep, True)):
        assert doubtful["verdict"] == "cannot tell" and not len(doubtful["found"])
        assert doubtful["tests"][0]["effect"] == 1


def test_states_merged_to_suit_unrelated_labels_are_not_found_to_go_with_them():
    assert sum(statemap.named(seed) == "found" for seed in range(20)) <= 2


def test_enrichment_and_accuracy_follow_planted_labels_and_not_unrelated_ones():
    rng, false = np.random.default_rng(0), 0
    for _ in range(20):
        track = Track(np.arange(2000) / 2, wandering(rng, 2000), 6, 0.5)
        unrelated = np.roll(wandering(rng, 2000), rng.integers(20)) == np.c_[[1, 2, 3]]
        false += (
            len(meaning.enrichment(track, dict(zip("abc", unrelated, strict=True)))["found"]) > 0
        )
    assert false <= 3
    assert meaning.held_out(track, unrelated)["balanced"] < 0.5
    masks = np.array([track.classes <= 2, track.classes > 2])
    found = meaning.enrichment(track, {"low": masks[0], "high": masks[1]})
    assert found["found"].tolist() == [[0, 1], [0, 2], [1, 3], [1, 4], [1, 5]]
    assert found["ratio"][0, 0] == pytest.approx(1 / masks[0].mean())
    assert meaning.held_out(track, masks)["accuracy"] == 1


def test_two_runs_differ_only_where_they_were_made_to():
    rng = np.random.default_rng(0)
    alike = [sequences.compare([wandering(rng)], [wandering(rng)], 6) for _ in range(12)]
    for name in ("occupancy", "transitions"):
        assert sum(len(found[name]["found"]) > 0 for found in alike) <= 2
    assert not sequences.compare([wandering(rng, 600)], [wandering(rng)], 6)["enough"]
    other = wandering(rng, 30_000, (0.35, 0.2, 0.2, 0.2, 0.05))
    found = sequences.compare([other], [wandering(rng, 30_000)], 6)["occupancy"]
    assert found["found"].tolist() == [[1], [5]]
    assert found["low"][0] < 0.15 < found["high"][0]
