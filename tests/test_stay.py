import numpy as np
import pandas as pd
import pytest

import gpukit
from gpukit import cli
from gpukit.errors import InputError
from gpukit.stay import SECONDS, SFREQ, Stay


def test_a_written_stay_reads_back_with_its_faults_and_its_diary(tmp_path):
    stay = Stay(subject=1, contacts=(2, 5))
    stay.write(tmp_path)
    recording = gpukit.read(tmp_path, events=tmp_path / "diary.csv")
    assert "Not read, being no recording: truth.csv." in recording.warnings
    assert (len(recording.channels), len(recording.segments)) == (7, 6)
    assert stay.faults == {"dead": ["LH4"], "gain": ["LA1", "LA2"], "hum": ["LH2"]}

    truth = pd.read_csv(tmp_path / "truth.csv", parse_dates=["clock"])
    seconds = (truth["clock"] - recording.start_time).dt.total_seconds()
    seizures = [event for event in recording.events if event.duration]
    assert len(truth) == 3 * SECONDS and len(seizures) == 4
    for event in seizures:
        assert set(truth["truth"][seconds.between(event.onset, event.onset + 50)]) == {"seizure"}

    first = recording.segments[4].first
    written = recording.read(first, first + 60 * SFREQ)
    clean = Stay(1, (2, 5), clean=True).night(3)[0][:7, : 60 * SFREQ]
    # The files have steps of 0.1 microvolts.
    np.testing.assert_allclose(written[:3], clean[:3] * [[1.6], [1.6], [1]], atol=0.1)
    assert (written[3] - clean[3]).std() == pytest.approx(60 / np.sqrt(2), rel=0.01)
    assert written[5].std() == pytest.approx(1.2, rel=0.05)


@pytest.mark.parametrize("options", [{"subject": -1}, {"contacts": (9,)}, {"contacts": (7, 2)}])
def test_an_impossible_stay_is_refused(options):
    with pytest.raises(InputError):
        Stay(**options)


@pytest.mark.parametrize(
    ("flags", "cause"), [([], "holds something"), (["--hours", "2"], "own length")]
)
def test_the_command_replaces_nothing_and_ignores_no_flag(tmp_path, capsys, flags, cause):
    (tmp_path / "diary.csv").write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        cli.main(["simulate", str(tmp_path), "--stay", *flags])
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
