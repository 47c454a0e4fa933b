"""The digest clears stretches of faults, so that nothing need read them again to find none."""

import numpy as np
import pytest

import gpukit
from gpukit import read
from gpukit.recording import recording as recording_module
from gpukit.recording.recording import known_faultless, n_suspects
from gpukit.recording.suspects import shortest_run
from gpukit.signal.faults import find_faults
from gpukit.signal.stretch import Excerpt, surely_valid


def noise(channels, samples, seed=0):
    return np.random.default_rng(seed).normal(0, 50, (channels, samples)).astype(np.float32)


@pytest.mark.parametrize(("sfreq", "step"), [(20, 40), (130, 64), (500, 200), (500, 7)])
def test_no_fault_escapes_wherever_it_lies_among_the_blocks(sfreq, step, monkeypatch):
    monkeypatch.setattr(recording_module, "_DIGEST_VALUES", 2 * step)
    length = shortest_run(sfreq)
    for start in range(400 - length - 1, 402):
        x = noise(2, 1003)
        x[0, start : start + length] = 1.5
        x[1, -length:] = 2.5
        faults, recording = find_faults(x, sfreq), read(x, sfreq, channels="*")
        counts = (faults.flat | faults.clipped).sum(axis=0)
        assert counts.sum() == 2 * length
        assert all(n_suspects(recording, at, at + 1) >= counts[at] for at in np.flatnonzero(counts))
        assert n_suspects(recording, 0, 100) == 0


@pytest.mark.parametrize("value", [0, np.nan, 1e12])
def test_only_what_is_valid_is_cleared(value, monkeypatch):
    monkeypatch.setattr(recording_module, "_DIGEST_VALUES", 8 * 250)
    x = noise(8, 6000)
    x[:2, 1000:1300] = x[:3, 3000:3300] = value
    recording = read(x, 100, channels="*")
    (segment,) = recording.segments
    valid = Excerpt(recording, segment, 0, 6000, 0).valid(np.arange(6000)).reshape(-1, 100)
    cleared = np.array([surely_valid(recording, at, at + 100) for at in range(0, 6000, 100)])
    assert np.flatnonzero(~valid.all(axis=1)).tolist() == [30, 31, 32] and valid[cleared].all()
    assert cleared[:27].all() and cleared[37:].all()


@pytest.mark.parametrize("value", [0, np.nan, 1e12])
def test_an_excerpt_is_the_same_before_and_after_the_digest(value, monkeypatch):
    monkeypatch.setattr(recording_module, "_DIGEST_VALUES", 8 * 250)
    x = noise(8, 6000)
    x[0, 2995:3005] = value
    fresh, digested = read(x, 100, channels="*"), read(x, 100, channels="*")
    digested.digest()
    cleared = [known_faultless(one, at, at + 1) for one in (fresh, digested) for at in (0, 3000)]
    assert cleared == [False, False, True, False]
    for first in range(2000, 4000, 45):
        samples = np.arange(first, first + 100)
        a, b = (Excerpt(one, one.segments[0], first, first + 100, 0) for one in (fresh, digested))
        assert a.masked(samples) == b.masked(samples)
        np.testing.assert_array_equal(a.bridged(), b.bridged())


def test_a_stretch_that_is_annotated_bad_is_not_cleared(tmp_path):
    (events := tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n10\t2\tBAD_move\n")
    recording = read(noise(4, 3000), 100, events=events)
    assert recording.bad_spans.tolist() == [[1000, 1200]]
    spans = [(0, 1000), (0, 1001), (1199, 3000), (1200, 3000)]
    assert [surely_valid(recording, *span) for span in spans] == [True, False, False, True]


def test_a_run_reads_a_sound_recording_once_before_it_draws(tmp_path, monkeypatch):
    from gpukit.methods.statemap import tasks

    class Counted:
        def __init__(self, values):
            self.values, self.shape, self.dtype, self.n = values, values.shape, values.dtype, 0

        def __getitem__(self, index):
            self.n += (found := self.values[index]).size
            return found

    def stop(*_):
        raise KeyboardInterrupt

    signal = Counted(noise(4, 60_000))
    recording = read(signal, 100)
    signal.n = 0
    monkeypatch.setattr(tasks, "candidates", stop)
    with pytest.raises(KeyboardInterrupt):
        gpukit.run(recording, out=tmp_path, line_freq=0, rate=5, progress=False)
    assert signal.n == signal.values.size
