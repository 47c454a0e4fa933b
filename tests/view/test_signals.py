"""The recording behind a run: finding it, and what is read from it."""

import shutil

import numpy as np
import pytest
from scipy import signal as dsp

import gpukit
from gpukit import cli
from gpukit.engine.locations import LOCATIONS
from gpukit.view import server
from tests.pipeline import support
from tests.view.support import NIGHT_S, PAUSE, ask, call, samples

START = NIGHT_S + PAUSE[1] + 100


def traces(viewer, **query):
    page = ask(viewer.url, "traces", **{"start": START, "duration": 10} | query)
    (piece,) = page["pieces"]
    return page["channels"], piece["values"].reshape(len(page["channels"]), -1)


def test_montages_filters_and_thinning_are_those_of_the_files_samples(viewer, stay):
    true = samples(stay[0], START, 1280)
    names, bipolar = traces(viewer, montage="bipolar", channels="LH1*, LH2*")
    assert names == ["LH1-LH2", "LH2-LH3"]
    np.testing.assert_allclose(bipolar, true[3:5] - true[4:6], atol=1e-2)
    np.testing.assert_allclose(traces(viewer, montage="average")[1], true - true.mean(0), atol=1e-2)
    assert traces(viewer, montage="every channel")[0][-1] == "ECG1"
    crowded = true.reshape(8, 128, 10)
    extremes = np.stack([crowded.min(axis=2), crowded.max(axis=2)], axis=2).reshape(8, -1)
    np.testing.assert_allclose(traces(viewer, pixels=128)[1], extremes, atol=1e-3)

    # Oracle: the gains of the analogue prototypes, applied to a long stretch's spectrum.
    long, hz = samples(stay[0], START - 60, 128 * 130), np.fft.rfftfreq(128 * 130, 1 / 128)
    warped = np.tan(np.pi * hz.clip(1e-9, 63.999) / 128)
    gain = (
        1
        / (1 + (np.tan(np.pi / 128) / warped) ** 4)
        / (1 + (warped / np.tan(np.pi * 30 / 128)) ** 4)
    )
    passed = np.fft.irfft(np.fft.rfft(long) * gain)[:, 60 * 128 : 70 * 128]
    np.testing.assert_allclose(traces(viewer, highpass=1, lowpass=30)[1], passed, atol=0.05)
    humming = {"start": 2 * NIGHT_S + 100, "channels": "LH2"}
    before, after = (dsp.periodogram(traces(viewer, **humming, notch=f)[1][0])[1] for f in (0, 50))
    assert after[500] < before[500] / 1000 and after[100] == pytest.approx(before[100], rel=0.02)


def test_spectrograms_and_colours_are_those_of_the_stored_run(viewer, result):
    stored = support.stored(result.path, "coarse")
    usual = support.stored(result.path, "states").reference.values[2]
    bins = ask(viewer.url, "spectrogram", start=1240, duration=30, channel=2)
    cells = np.searchsorted(stored.time.values, bins["limits"][::2])
    ratios = np.exp(stored.level.values[cells, 2] - usual).clip(1 / 4, 4)
    np.testing.assert_allclose(4 ** ((bins["codes"].reshape(-1, 10) - 128.0) / 127), ratios, 0.01)
    assert bins["limits"][0] <= 1240 < 1270 <= bins["limits"][-1]

    frames, first = (
        ask(viewer.url, "frames", start=START, duration=20),
        result.time.searchsorted(START),
    )
    np.testing.assert_array_equal(frames["region"], result.region[first - 1 : first + 20])
    day = ask(viewer.url, "colouring", by="day")["codes"]
    np.testing.assert_array_equal(day, result.time // NIGHT_S + 1)
    novelty = ask(viewer.url, "colouring", by="novelty")["codes"]
    assert (np.diff(novelty[np.argsort(result.novelty)].astype(int)) >= 0).all() and novelty.std()
    assert ask(viewer.url, "colouring", by="time of day")["names"][::4] == ["23:32", "00:39"]


@pytest.fixture
def small(tmp_path):
    np.save(tmp_path / "night.npy", signal := support.planted(20))
    return support.run(tmp_path / "night.npy", tmp_path / "run", reference="average"), signal


def status(viewer):
    return call(viewer.url, "/api/traces", start=1, duration=1)[0]


def test_a_moved_recording_is_named_once_and_other_content_is_refused(small, tmp_path, capsys):
    result, signal = small
    moved = shutil.move(tmp_path / "night.npy", tmp_path / "moved.npy")
    with result.view() as viewer:
        assert "--recording" in capsys.readouterr().err
        assert (status(viewer), call(viewer.url, "/")[0]) == (400, 200)
        assert ask(viewer.url, "mark", {"start": 1, "duration": 1, "label": "x"})["marks"]
    altered = signal.copy()
    altered[3, 400] += 1
    np.save(tmp_path / "other.npy", altered)
    for other in (tmp_path / "other.npy", signal[:, ::-1], signal[:2]):
        with pytest.raises(gpukit.InputError, match=r"is not what the run in .* was made from"):
            result.view(other)
    result.view(moved).close()
    with result.view() as viewer:
        shown = traces(viewer, start=1, duration=1)[1]
        np.testing.assert_allclose(shown, (signal - signal.mean(0))[:, 64:128], atol=1e-3)
        shutil.copy(tmp_path / "other.npy", moved)
        assert status(viewer) == 400
    with result.view() as viewer:
        assert status(viewer) == 400


def test_an_anonymized_run_takes_its_recording_and_does_not_keep_the_path(small, tmp_path):
    result = support.run(tmp_path / "night.npy", small[0].path, reference="average", anonymize=True)
    with result.view(tmp_path / "night.npy", sfreq=64) as viewer:
        assert status(viewer) == 200 and b"night.npy" not in call(viewer.url, "/")[1]
    assert not (result.path / LOCATIONS).exists()
    with pytest.raises(gpukit.InputError, match="reading flags"):
        result.view(tmp_path / "night.npy", sfreq=65)


def test_the_command_joins_runs_and_takes_their_files_after_one_flag(small, tmp_path, monkeypatch):
    first, later = small[0], support.planted(20, seed=1)
    np.save(tmp_path / "later.npy", later)
    support.run(tmp_path / "later.npy", tmp_path / "second", map=first)
    (tmp_path / "archive").mkdir()
    moved = [shutil.move(tmp_path / n, tmp_path / "archive") for n in ("later.npy", "night.npy")]
    seen = []

    def attend(viewer, browser):
        with viewer:
            seen.append(traces(viewer, start=21, duration=1)[1])

    monkeypatch.setattr(server, "attend", attend)
    with pytest.raises(SystemExit) as stop:
        cli.main(["view", str(first.path), str(tmp_path / "second"), "--recording", *moved])
    assert not stop.value.code
    np.testing.assert_allclose(seen[0], (later - later.mean(0))[:, 64:128], atol=1e-3)
