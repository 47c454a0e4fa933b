import numpy as np
import pytest

from benchmarks import false_findings
from gpukit.validation import meaning, sequences
from gpukit.validation.events import RegionTrack, before_events
from gpukit.validation.inference import familywise
from gpukit.validation.stability import best_overlap
from gpukit.validation.surrogates import explained, randomised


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


def test_planted_states_beat_their_surrogates_and_noise_does_not():
    assert all(test["found"] for test in false_findings.claims(0, True, "robust"))
    assert not any(test["found"] for test in false_findings.claims(0, False, "robust"))


def test_scores_of_known_partitions():
    frames = np.array([[0], [2], [4], [6]], np.float32)
    assert explained(frames, np.array([1, 1, 3, 3])) == pytest.approx(16 / 20)
    overlap = best_overlap(np.array([1, 1, 1, 2]), np.array([2, 2, 1, 1]), 3)
    np.testing.assert_allclose(overlap, [2 / 3, 1 / 2, np.nan])


def test_sleep_is_no_warning_of_seizures_at_night_but_a_planted_state_is():
    assert sum(bool(false_findings.warned(seed, False)) for seed in range(40)) <= 4
    planted = [false_findings.REGIONS in false_findings.warned(seed, True) for seed in range(10)]
    assert sum(planted) >= 8


def test_recovery_from_one_event_is_no_warning_of_the_next():
    track, _ = false_findings.week(0, False)
    onsets = (np.arange(6)[:, None] * 98_000 + [10_000.0, 14_000.0]).ravel()
    track.regions[track.covered(onsets, onsets + 1000)] = false_findings.REGIONS
    naive, careful = (
        before_events(track, onsets, np.zeros(12), (3600, 10), recovery) for recovery in (0, 1000)
    )
    assert false_findings.REGIONS in naive["found"]
    assert false_findings.REGIONS not in careful["found"]


def test_enrichment_and_accuracy_follow_planted_labels_and_not_unrelated_ones():
    rng, false = np.random.default_rng(0), 0
    for _ in range(20):
        track = RegionTrack(np.arange(2000) / 2, wandering(rng, 2000), 6, 0.5)
        unrelated = np.roll(wandering(rng, 2000), rng.integers(20)) == np.c_[[1, 2, 3]]
        false += (
            len(meaning.enrichment(track, dict(zip("abc", unrelated, strict=True)))["found"]) > 0
        )
    assert false <= 3
    assert meaning.held_out(track, unrelated)["balanced"] < 0.5
    masks = np.array([track.regions <= 2, track.regions > 2])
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
