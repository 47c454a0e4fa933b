import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import gpukit
from gpukit.cli import main
from gpukit.connectivity.subjects import Subject
from tests.connectivity.planted import SFREQ, TIMES, TURNS, WINDOW, continuous, onsets, turns

QUICK = {"restarts": 20, "controls": 19, "report": False, "progress": False}


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["microstates", *map(str, arguments)])
    return stopped.value.code


def files(folder, trials):
    """The arguments for `trials` end to end, with their events in a table."""
    np.save(folder / "task.npy", np.hstack(trials))
    rows = "".join(f"{onset},0,go\n{onset + 1},0,stop\n" for onset in onsets(trials))
    (folder / "events.csv").write_text(f"onset,duration,label\n{rows}")
    return folder / "task.npy", "--sfreq", SFREQ, "--events", folder / "events.csv"


def epochs(trials, names=None):
    info = mne.create_info(names or [f"E{n}" for n in range(trials.shape[1])], SFREQ, "eeg")
    return mne.EpochsArray(1e-6 * trials, info, tmin=TIMES[0], event_id={"go": 1}, verbose="error")


def test_the_command_finds_four_turns_and_reports_that_they_are_real(tmp_path):
    options = "--event", "go", "--window", *WINDOW, "--restarts", 30, "--controls", 19
    assert command(*files(tmp_path, turns(0)), *options, "--out", tmp_path / "out") == 0
    found = gpukit.open(tmp_path / "out")
    assert found.info["n_states"] == 4
    assert adjusted_rand_score(found["state"], TURNS) > 0.9
    assert_allclose(found["segment_span"][:, 1], [0.2, 0.4, 0.6, 0.8], atol=0.021)
    assert found.info["p_value"] == 0.05
    assert "p = 0.05" in (tmp_path / "out/report.html").read_text()
    figures = {path.stem for path in (tmp_path / "out/figures").iterdir()}
    assert figures == {"states", "phase_locking", "control", "choice", "existence"}


def test_noise_is_seldom_called_real():
    p_values = [
        gpukit.microstates(
            continuous(turns(seed, 0, 8, 8)), event="go", states=3, workers=1, **QUICK
        ).info["p_value"]
        for seed in range(20)
    ]
    assert np.count_nonzero(np.array(p_values) <= 0.05) <= 3
    assert 0.35 < np.mean(p_values) < 0.7


def test_a_group_of_epochs_is_matched_by_name_and_back_fitted():
    names = [f"E{n}" for n in range(16)]
    group = [
        epochs(turns(1, n_trials=30)),
        epochs(turns(2, n_trials=30)[:, :0:-1], names[:0:-1]),
        epochs(turns(3, 0, 10)),
    ]
    found = gpukit.microstates(group, window=WINDOW, states=4, **QUICK)
    assert found.dataset.attrs["channels"] == names[1:]
    assert "Not every subject has E0" in found.info["warnings"][0]
    assert adjusted_rand_score(found["state"], TURNS) > 0.75
    assert found["existence"][:2].mean() > 0.85
    assert found["existence"][2].mean() < 0.5
    assert found.info["p_value"] == 0.05


def test_short_epochs_shorten_the_default_window_and_refuse_a_given_one():
    short = epochs(turns(0, n_trials=6)).crop(-0.2, 0.5)
    found = gpukit.microstates(short, event="go", states=2, **QUICK | {"controls": 0})
    assert_allclose(found["time"], np.arange(126) / SFREQ)
    assert found.info["p_value"] is None
    with pytest.raises(gpukit.InputError, match=r"run from -0\.2 to 0\.5 s"):
        gpukit.microstates(short, window=(0, 0.6))
    with pytest.raises(gpukit.InputError, match=r"no event named 'og'.*'go' \(6\)"):
        gpukit.microstates(short, event="og")


def test_control_trials_are_whole_stretches_near_the_real_ones():
    subject = Subject.of(continuous(turns(0, n_trials=6)), "go")
    trials, signal = subject.trials((-0.2, 0.6), 0), subject.recording.read()
    for onset, trial in zip(
        subject.onsets, subject.control(trials, np.random.default_rng(0)), strict=True
    ):
        first = np.flatnonzero((signal == trial[:, :1]).all(axis=0)).item()
        assert_array_equal(trial, signal[:, first : first + 201])
        assert 0 < abs(first / SFREQ + 0.2 - onset) <= 5


def test_real_trials_have_the_known_explained_variance(real_data):
    recording = gpukit.read(real_data / "eeg-trials/test_raw.set")
    for band, gev in (((30, 45), 0.30), ((4, 8), 0.69)):
        options = QUICK | {"controls": 0, "restarts": 200}
        found = gpukit.microstates(recording, event="square", band=band, states=3, **options)
        assert found.info["gev"] == pytest.approx(gev, abs=0.02)


def test_runs_of_a_motor_task_stand_in_for_subjects(real_data, tmp_path):
    subjects = [real_data / f"eeg-motor/S001R0[{runs}].edf" for runs in ("34", "78")]
    options = "--band", 8, 13, "--states", 3, "--controls", 1, "--no-report", "--out", tmp_path
    assert command(*subjects, "--group", "--event", "T1,T2", *options) == 0
    found = gpukit.open(tmp_path)
    assert found["n_trials"].tolist() == [30, 30]
    assert found["existence"].shape == (2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--event", "go", "--stop", 8], "Too few trials: task.npy has 3 usable"),
        (["--event", "og"], "no event named 'og'. Its events are: 'go' (8), 'stop' (8)."),
        ([], "with --event. Its events are: 'go' (8)"),
        (["--event", "go", "--band", 100, 130], "Nyquist frequency, 125 Hz"),
        (["--event", "go"], "flat or missing in over half of the trials: ch3."),
        (["--event", "go", "--window", 0, 0.05, "--states", 3], "no room for 3 states"),
        (["--event", "go", "--baseline", -0.004, 0], "Give a longer --baseline"),
        (["--event", "go", "--group"], "two inputs or more"),
    ],
)
def test_bad_input_gets_a_clear_message_and_leaves_nothing(tmp_path, capsys, options, message):
    trials = turns(0, n_trials=8)
    trials[3:, 2] = 0
    assert command(*files(tmp_path, trials), *options, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
