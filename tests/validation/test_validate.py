import json
import shutil

import numpy as np
import pytest

import gpukit
from gpukit import InputError
from gpukit.cli import main
from gpukit.methods.statemap import findings, kept_signal
from gpukit.signal.kept import KeptSignal
from gpukit.simulate import Planted
from gpukit.store.folder import Folder

QUIET = {"report": False, "progress": False, "workers": 1}
HOSTILE = "<b>$state_1$"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run on planted states with their labels, whose input is gone."""
    folder, planted = tmp_path_factory.mktemp("validate"), Planted(120, 12, 100)
    starts, states = planted.visits()
    rows = [
        f"{start / 100},{length / 100},{HOSTILE if state == 1 else f'state {state}'}\n"
        for start, length, state in zip(starts, np.diff([*starts, 12_000]), states, strict=True)
    ]
    (folder / "events.csv").write_text("".join(["onset,duration,label\n", *rows]))
    options = {"preset": "robust", "train_size": 300, "regions": 8, "events": folder / "events.csv"}
    return gpukit.run(planted.whole()[0], folder / "run", sfreq=100, **options, **QUIET)


def test_the_command_puts_its_findings_in_the_report(run, tmp_path, capsys):
    other = run.map.apply(Planted(40, 12, 100, seed=1).whole()[0], sfreq=100, **QUIET)
    folder = shutil.copytree(run.path, tmp_path / "run")
    before = ["--before", "state 2", "--window", "20", "3", "--recovery", "0"]
    with pytest.raises(SystemExit) as stopped:
        main(["validate", str(folder), "--surrogates", "19", "--against", str(other.path), *before])
    assert stopped.value.code == 0
    found = json.loads((folder / "validation.json").read_text(), parse_constant=pytest.fail)
    assert found["surrogates"]["tests"][0]["found"]
    assert min(found["stability"]["seeds"]) > 0.7
    assert found["meaning"]["held_out"]["accuracy"] > found["meaning"]["held_out"]["commonest"]
    assert "p" not in found["before"]
    page, printed = (folder / "report.html").read_text(), " ".join(capsys.readouterr().out.split())
    for phrase in ("has structure beyond noise", "could not be tested", "Compared with the run"):
        assert phrase in page and phrase in printed
    assert HOSTILE not in page
    assert len(gpukit.open(folder)) == 1200
    (folder / "records/summary.json").unlink()
    assert findings.load(Folder(folder)) is None


@pytest.mark.parametrize("n", [12, 400])
def test_features_are_validated_without_surrogates(n):
    table = np.random.default_rng(0).random((n, 4))
    table[5] = np.nan
    found = gpukit.validate(gpukit.run(features=table, regions=4, **QUIET), **QUIET)
    assert found["surrogates"] is found["hours"] is None
    assert "need a recording" in found["findings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogates": 5}, "from 19"),
        ({"before": "fit"}, "no event of that name"),
        ({"before": "state 2", "window": (60, 1)}, "leaks"),
        ({"against": "nowhere"}, "does not exist"),
    ],
)
def test_bad_questions_are_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        gpukit.validate(run, **options)


def test_the_kept_signal_is_bounded_spread_out_and_free_of_failing_channels(tmp_path):
    signal = np.random.default_rng(0).standard_normal((5, 200_000), np.float32)
    signal *= np.linspace(10, 100, 200_000, dtype=np.float32)
    signal[2, 90_000:] = np.nan
    recording = gpukit.read(signal, sfreq=20)
    taken = KeptSignal.take(recording, np.array([[0, 100], [200, 200_000]]), 10)
    kept_signal.save(Folder(tmp_path), taken)
    kept = kept_signal.load(Folder(tmp_path))
    assert len(kept.signal) == 4 and 1000 < kept.edges[-1] / 20 <= 1200
    steps = [np.diff(part).std() / 2**0.5 for part in np.split(kept.signal, kept.edges[1:-1], 1)]
    np.testing.assert_allclose(steps, [21, 44, 66, 89], atol=3)
