"""`gpukit network` and `gpukit decode`, from raw signal to their stores and pages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpukit
from gpukit import networks as nets
from gpukit.cli import main
from gpukit.methods.network import steps, trials
from gpukit.recording.series import read_series
from tests.pipeline import support

SFREQ, PERIOD, TRIALS = 250, 5, 40
DRIVER, RISER = 0, 7
QUIET = support.QUIET
HOSTILE = "<b>$go$"


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    """For 2 s after each cue, ch1 feeds ch2 to ch4 with a 16 ms delay, and ch8 grows alone.

    After every other cue, ch10 doubles too.
    """
    folder = tmp_path_factory.mktemp("task")
    signal = np.random.default_rng(0).normal(0, 20, (12, SFREQ * PERIOD * TRIALS + SFREQ))
    trial, phase = np.divmod(np.arange(signal.shape[1]) / SFREQ - 3, PERIOD)
    on = (phase < 2) & (trial >= 0)
    signal[1:4, on] = (0.5 * signal[1:4] + 0.87 * np.roll(signal[DRIVER], 4))[:, on]
    signal[RISER, on] *= 2.5
    signal[9, on & (trial % 2 == 1)] *= 2
    np.save(folder / "task.npy", signal.astype(np.float32))
    rows = [f"{3 + PERIOD * n},0,{('stay', HOSTILE)[n % 2]}" for n in range(TRIALS)]
    rows += [f"{3.3 + PERIOD * n + n / 100},0,press" for n in range(1, TRIALS)]
    (folder / "events.csv").write_text("\n".join(["onset,duration,label", *rows]))
    return gpukit.read(folder / "task.npy", SFREQ, events=folder / "events.csv")


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    return stopped.value.code


def test_a_planted_driver_is_found_and_a_rise_in_power_is_not_one(task, tmp_path):
    options = {"permutations": 99, "states": 2, "progress": False}
    result = gpukit.network(task, tmp_path, event=["stay", HOSTILE], **options)
    assert [np.flatnonzero(row).tolist() for row in result["driver"]] == [[DRIVER], [DRIVER]]
    assert result["mean_power"][:, 60:, RISER].mean() > 2.5
    before, during = result["trial_state"][:, :20], result["trial_state"][:, 50:-20]
    assert np.mean(before == 1) > 0.95 < np.mean(during == 2)
    page = (tmp_path / "report.html").read_text()
    assert "The rise in ch1&#39;s centrality" in page
    assert [one["verdict"] for one in result.info["findings"]["drivers"]] == ["found"] * 2
    assert HOSTILE not in page


def test_the_same_without_events(task):
    assert np.flatnonzero(gpukit.network(task, **QUIET)["hub"]).tolist() == [DRIVER]


def test_causality_finds_the_planted_edge_in_trials_aligned_to_a_later_event(task):
    options = {"align": "press", "span": (0, 0.4), "causality_channels": "ch1,ch2,ch6"}
    result = gpukit.network(task, event=f"stay,{HOSTILE}", **options, **QUIET)
    assert_allclose(result["trial_delay"], 0.3 + np.arange(1, TRIALS) / 100)
    assert "1 have no event to align to" in result.info["warnings"][0]
    risen = (result["causality_p"] <= 0.05) & (result["causality_change"] > 0)
    assert np.argwhere(risen.any(axis=(0, 1, 2))).tolist() == [[1, 0]]


def test_pieces_and_workers_give_the_network_of_the_whole(monkeypatch):
    signals = list(np.random.default_rng(1).normal(0, 20, (2, 5, 2500)).astype(np.float32))
    monkeypatch.setattr(steps, "_PIECE_VALUES", 2000)
    result = gpukit.network(signals, sfreq=500, line_freq=50, workers=2, **QUIET)
    power = nets.zscore(nets.band_power(signals, 500, line_freq=50))
    matrices = nets.time_varying_network(power, intercept=True)
    ranks = result["centrality"].reshape(2, -1, 5)
    assert np.isnan(ranks[:, 0]).all()
    assert_allclose(ranks[:, 1:], nets.pagerank(nets.graph_of(matrices)), atol=1e-5)
    assert_allclose(result["network"], matrices.mean(axis=(0, 1)), atol=1e-6)
    assert_allclose(result["entropy"], nets.centrality_entropy(result["centrality"]), atol=1e-5)
    assert result["time"][0] == pytest.approx(0.064)


def test_too_many_trials_are_thinned_evenly(task, monkeypatch):
    monkeypatch.setattr(trials, "_TRIAL_VALUES", 0)
    monkeypatch.setattr(trials, "_FEWEST_TRIALS", 5)
    result = gpukit.network(task, event="stay", permutations=9, **QUIET)
    assert result["trial_onset"].tolist() == [3, 43, 83, 123, 163]
    assert "15 of 20 trials are left out" in result.info["warnings"][0]


def test_the_number_of_states_is_chosen_by_stability(task):
    result = gpukit.network(task, event="stay", stop=42, states="auto", repeats=1, **QUIET)
    assert len(result["centroid"]) == 2
    assert result["disagreement"][0, 0] < result["null_disagreement"][0, 0]
    assert len(result.plot("stability").axes) == 1


def test_faults_are_masked():
    signal = np.random.default_rng(2).normal(0, 20, (5, 2500))
    signal[:, 500:600], signal[3, 1500:2000] = np.nan, 0
    result = gpukit.network(signal, sfreq=250, **QUIET)
    lost, time = np.isnan(result["centrality"]), result["time"]
    assert lost[(time > 2) & (time < 2.4)].all()
    assert (lost[(time > 6) & (time < 8)] == [0, 0, 0, 1, 0]).all()
    assert not lost[(time > 2.6) & (time < 5.8)].any()


def test_each_region_of_a_state_map_gets_the_mean_of_its_steps(tmp_path):
    signal = support.planted(channels=5)
    run = support.run(signal, tmp_path / "map")
    result = gpukit.network(signal, sfreq=64, band=(8, 30), run=run, line_freq=0, **QUIET)
    region = result["region"]
    assert np.mean(region == run.region[np.round(result["time"] * 64).astype(int)]) > 0.99
    power = nets.zscore(nets.band_power(signal, 64, (8, 30)))
    matrices, commonest = (
        nets.time_varying_network(power, intercept=True),
        np.bincount(region).argmax(),
    )
    expected = matrices[region[1:] == commonest].mean(axis=0)
    assert_allclose(result["region_network"][commonest - 1], expected, atol=1e-5)
    assert result.plot("regions").axes[0].get_title() == f"region {commonest}"


def test_states_match_those_of_another_stretch(task, tmp_path):
    first = gpukit.network(task, tmp_path, stop=30, states=2, **QUIET)
    later = gpukit.network(task, start=103.5, stop=133, exclude="ch12", match=tmp_path, **QUIET)
    active = []
    for result in (first, later):
        active.append(1 + result["centroid"][:, RISER].argmax())
        on = (result["time"] > 3) & ((result["time"] - 3) % PERIOD < 2)
        assert np.mean((result["hidden_state"] == active[-1]) == on) > 0.9
    assert active in later["match_pair"].tolist()
    assert later["match_distance"].max() < 1
    assert len(later.plot("matches").axes[0].patches) == 2


def test_classes_are_decoded_from_the_channel_that_tells_them_apart(task):
    result = gpukit.decode(task, event=["stay", HOSTILE], permutations=19, **QUIET)
    assert result.info["classes"] == {"accuracy": 1, "chance": 0.5, "p": 0.05}
    assert result["chosen"][1, [RISER, 9]].tolist() == [1, 1]
    assert result["size"].tolist() == [1, 2, 4, 8, 12]
    assert_allclose(result["accuracy"][0, -1], 1)


@pytest.mark.parametrize("from_table", [False, True])
def test_a_continuous_target(tmp_path, from_table):
    time = np.arange(40 * SFREQ) / SFREQ
    force, signal = np.sin(1.7 * time), np.random.default_rng(3).normal(0, 20, (4, len(time)))
    signal[0] *= np.exp(force / 2)
    signal[3] = force
    rows = "".join(f"{1000 * t:.0f};{f:.4f};x\n" for t, f in np.c_[time, force][:9000:10])
    (tmp_path / "force.csv").write_text("Time (ms);force;note\n" + rows.replace(".", ","))
    options = (
        {"target": tmp_path / "force.csv", "exclude": "ch4"} if from_table else {"target": "ch4"}
    )
    result = gpukit.decode(signal, sfreq=SFREQ, **options, **QUIET)
    assert result.dataset.attrs["channels"] == ["ch1", "ch2", "ch3"]
    assert_allclose(result["actual"][:, 0], np.sin(1.7 * result["time"]), atol=0.01)
    assert result["r"][0] > 0.75
    assert result.info["findings"]["movement"][0]["verdict"] == "found"
    assert len(result.plot("movement").axes) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a,b\n1,2\n", "named time"), ("time,x\n0,1\n1,oops\n", "line 3"), ("time,x\n", "two rows")],
)
def test_a_bad_table_is_explained(tmp_path, text, cause):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(gpukit.InputError, match=cause):
        read_series(tmp_path / "table.csv")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("network --band 70 130", "Nyquist frequency, 125 Hz"),
        ("network --event go", "no event named"),
        ("network --align press", "--align needs --event"),
        ("network --baseline 500 600", "no usable baseline"),
        ("network --states many", "auto or a whole number"),
        ("network --channels ch1", "two channels"),
        ("network --stop 0.2", "too short"),
        ("network --spikes", "does not go with --spikes"),
        ("decode --target ch1 --cursor", "--cursor needs --event"),
        ("decode", "Say what to decode"),
        ("decode --target force", "which --target names"),
    ],
)
def test_bad_input_is_one_paragraph_and_leaves_nothing(tmp_path, capsys, arguments, cause):
    np.save(tmp_path / "noise.npy", np.random.default_rng(4).normal(0, 20, (3, 1000)))
    given = tmp_path / "noise.npy", "--sfreq", SFREQ, "--out", tmp_path / "out"
    assert command(*arguments.split(), *given) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_seizure(real_data, tmp_path):
    file = real_data / "ecog-seizures" / "sz1_ict_clean.mat"
    assert command("network", file, "--sfreq", 400, "--out", tmp_path) == 0
    assert_allclose(gpukit.open(tmp_path)["centrality"][1:].sum(axis=1), 1, atol=1e-5)
    assert (tmp_path / "figures" / "centrality.png").exists()


def test_movements_of_the_fists_are_decoded_unless_the_labels_are_shuffled(real_data, tmp_path):
    files = [real_data / "eeg-motor" / f"S001R{run:02}.edf" for run in (3, 7, 11)]
    options = ["--event", "T0", "--event", "T1,T2", "--channels", "Fc*,C*", "--step", 0.05]
    assert command("decode", *files, *options, "--permutations", 39, "--out", tmp_path) == 0
    result = gpukit.open(tmp_path)
    assert result.info["classes"]["p"] <= 0.05
    assert result["shuffled_accuracy"].mean() == pytest.approx(0.5, abs=0.04)
    assert result.info["control"]["accuracy"] > 0.6
    assert "8 to 30 Hz is used" in (tmp_path / "report.html").read_text()
