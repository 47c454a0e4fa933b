import json
import shutil

import numpy as np
import pandas as pd
import pytest

import gpukit
from gpukit import InputError, cli
from gpukit.cohort.participants import participants_in, read_groups
from gpukit.cohort.runs import each_with_own_files
from gpukit.store.folder import Folder
from gpukit.store.lock import Lock
from gpukit.store.records import Ledger
from tests.cohort import sleepers
from tests.cohort.sleepers import BOUT_S, FLAGS, SMALL
from tests.pipeline.support import QUIET, assert_same_result, stamps, stored

STAGES = {"sub-01": "WWSW", "sub-02": "SSWS", "sub-03": "WSWS"}


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        cli.main(list(map(str, arguments)))
    return stop.value.code


def table(out, name):
    return pd.read_csv(out / f"{name}.csv")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Three who finish, and one whose header is cut short."""
    folder = tmp_path_factory.mktemp("Jane Doe")
    root = folder / "study"
    for seed, (name, stages) in enumerate({**STAGES, "sub-00": "W"}.items()):
        sleepers.subject(root, name, stages, seed)
    cut = next((root / "sub-00").rglob("*.edf"))
    cut.write_bytes(cut.read_bytes()[:300])
    (root / "participants.tsv").write_text(
        "participant_id\tarm\nsub-00\t=drug\nsub-01\t=drug\nsub-02\t<b>none\nsub-03\t=Drug\n"
    )
    flags = ["--shared-states", "--states", 2, "--groups", "arm", "--no-report", *FLAGS]
    assert status("cohort", root, "--out", folder / "out", *flags) == 2
    return folder


@pytest.fixture
def study(first, tmp_path):
    """A copy of the root and the results, and the call that made them."""
    root, out = (shutil.copytree(first / name, tmp_path / name) for name in ("study", "out"))
    options = {"shared_states": True, "states": 2, "groups": "arm", **SMALL, **QUIET}
    return root, out, lambda **more: gpukit.run_cohort(root, out, **options | more)


def test_a_failure_is_recorded_with_its_cause_and_stops_no_other(first):
    found = table(first / "out", "cohort").set_index("participant")
    assert found.status.to_dict() == {"sub-00": "failed"} | dict.fromkeys(STAGES, "finished")
    assert "sub-00_task-rest_eeg.edf" in found.cause["sub-00"]
    assert found.sfreq[1:].tolist() == [64, 100, 80]
    assert not any("Jane Doe" in path.read_text() for path in (first / "out").glob("*.*sv"))


def test_each_participant_gets_an_ordinary_run(first, tmp_path):
    gpukit.run(first / "study/sub-02", tmp_path, **SMALL, **QUIET)
    ours = stored(first / "out/sub-02")
    assert ours.drop_vars("shared_state").equals(stored(tmp_path))


def test_names_are_given_once_and_reach_a_new_patient_who_only_sleeps(study, capsys):
    root, out, again = study
    assert status("name", out, "--from-events") == 0
    assert [line[:4] for line in capsys.readouterr().out.splitlines()] == ["1=W:", "2=S:"]
    before = stamps(out, "s*/**/c/**/*")
    sleepers.subject(root, "sub-04", "SSS", 7)
    sleepers.subject(root, "sub-00", "WW", 5)
    cohort = again()
    assert not cohort.failed
    assert before.items() < stamps(out, "s*/**/c/**/*").items()
    for name, stages in (STAGES | {"sub-04": "SSS", "sub-00": "WW"}).items():
        run = cohort[name]
        names = np.array(["", *run.dataset.attrs["shared_state_names"]])[run["shared_state"]]
        assert np.mean(names == np.array(list(stages))[(run.time // BOUT_S).astype(int)]) > 0.93
    with pytest.raises(InputError, match="have been named"):
        again(states=3)
    assert cohort.name_states({"S": "sleep"}, drop="W") == ["W", "sleep"]
    assert set(table(out, "occupancy").state_name) == {"sleep"}


def test_the_tables_agree_with_the_frames(first):
    out = first / "out"
    for name, stages in STAGES.items():
        state = stored(out / name).shared_state.to_numpy()
        occupancy, bouts, moves, dynamics = (
            table(out, one).query(f"participant == '{name}'")
            for one in ("occupancy", "bouts", "transitions", "dynamics")
        )
        np.testing.assert_allclose(occupancy.share, np.bincount(state)[1:] / len(state))
        switches = np.count_nonzero(np.diff(state))
        assert switches == moves["count"].sum() == len(bouts) - 1
        assert switches == sum(map(str.__ne__, stages, stages[1:]))
        assert dynamics.switches_per_hour.item() == pytest.approx(3600 * switches / 160)
        leaving = moves.set_index("state")["count"] / (60 * occupancy.set_index("state").minutes)
        assert dynamics.slowest_timescale.item() == pytest.approx(1 / leaving.sum())


def test_the_page_links_the_reports_and_keeps_text_as_text(study):
    _, out, _ = study
    (out / "sub-01/report.html").write_text("")
    assert status("report", out) == 0
    page = (out / "report.html").read_text()
    assert 'href="./sub-01/report.html"' in page
    assert "sub-02/report.html" not in page
    assert "sub-00 failed" in page
    assert "&lt;b&gt;none" in page
    assert "<b>none" not in page
    groups = table(out, "groups")
    assert set(groups.second) == {"'=drug"}
    assert set(groups.verdict) == {"cannot tell"}
    assert status("export", out, "--format", "parquet") == 0
    assert pd.read_parquet(out / "export/groups.parquet").second[0] == "=drug"


def test_a_stopped_cohort_goes_on_to_the_same_result(first, tmp_path, monkeypatch):
    commit = Ledger.commit

    def stopping(self, name, *arguments, **facts):
        if self.folder.name == "sub-02" and name == "summary":
            raise KeyboardInterrupt
        return commit(self, name, *arguments, **facts)

    options = {"shared_states": True, "states": 2, "groups": "arm", **SMALL, **QUIET}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Ledger, "commit", stopping)
        gpukit.run_cohort(first / "study", tmp_path, **options)
    before = stamps(tmp_path, "sub-01/records/**/*")
    assert list(gpukit.run_cohort(first / "study", tmp_path, **options).failed) == ["sub-00"]
    assert before.items() < stamps(tmp_path, "sub-01/records/**/*").items()
    assert_same_result(tmp_path / "sub-02", first / "out/sub-02")
    for path in (first / "out").glob("*.csv"):
        assert path.read_bytes() == (tmp_path / path.name).read_bytes(), path.name


def test_other_settings_and_a_second_job_are_refused_and_change_nothing(study):
    _, out, again = study
    before = stamps(out)
    with pytest.raises(InputError, match="--sigma is 2 there and 3 here"):
        again(sigma=3)
    assert stamps(out) == before
    out.joinpath("sub-03/result.zarr/region/c/0").unlink()
    with Lock(Folder(out / "sub-03")), pytest.raises(InputError, match="in use by another"):
        again()
    assert list(again().failed) == ["sub-00"]


def test_it_is_called_as_a_bids_app(study, capsys):
    root, out, _ = study
    (out / "cohort.csv").unlink()
    flags = ["--no-report", *FLAGS]
    assert (
        status("cohort", root, out, "participant", "--participant_label", "01", "sub-03", *flags)
        == 0
    )
    assert "2 of 2: sub-03" in capsys.readouterr().err
    assert not (out / "cohort.csv").exists()
    assert status("cohort", root, out, "group", "--no-report") == 2
    assert len(table(out, "cohort")) == 4
    assert not (out / "groups.csv").exists()
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--participant-label 09", "no participant '09'"),
        ("--groups age", "no column 'age'"),
        ("--states 0", "--states must be"),
        ("elsewhere", "one ROOT"),
        ("group", "not the folder of a `gpukit cohort`"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(
    first, tmp_path, capsys, flags, message
):
    assert status("cohort", first / "study", "--out", tmp_path / "out", *flags.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_results_never_go_over_other_files(first, tmp_path):
    (tmp_path / "cohort.csv").write_text("mine")
    for out, message in (
        (tmp_path, "holds other results"),
        (first / "out/sub-01", "holds other results"),
        (first / "study", "among the recordings"),
        (first / "study/sub-01/out", "lies in sub-01"),
    ):
        with pytest.raises(InputError, match=message):
            gpukit.run_cohort(first / "study", out)
    assert (tmp_path / "cohort.csv").read_text() == "mine"


def test_an_anonymized_failure_names_no_file(first, tmp_path):
    cohort = gpukit.run_cohort(
        first / "study", tmp_path, participant_label="00", anonymize=True, **QUIET
    )
    assert "[a file]" in cohort.failed["sub-00"]
    assert "task-rest" not in (tmp_path / "cohort.csv").read_text()


def test_a_folder_for_each_patient_has_its_own_diary(tmp_path):
    for name in ("p10", "p2", "derivatives", ".hidden", "results"):
        (tmp_path / name).mkdir()
    (tmp_path / "p2/diary.csv").touch()
    found = participants_in(tmp_path, tmp_path / "results")
    assert list(found) == ["p2", "p10"]
    own = each_with_own_files([*found.values()], Folder("out"), {"events": ["diary.csv"]}, False)
    assert [one.asked for one in own] == [{"events": [tmp_path / "p2/diary.csv"]}, {}]
    (tmp_path / "participants.csv").write_text("Patient;Side\nP2;left\np10;right\np2;right\n")
    with pytest.raises(InputError, match="line 4: p2 is both 'left' and 'right'"):
        read_groups(tmp_path, found, "side")


def test_sessions_are_compared_within_patients_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    root, out = tmp_path / "study", tmp_path / "out"
    for seed, name in enumerate(("sub-a", "sub-b")):
        for day, (label, stages) in enumerate((("ses-1", "WWS"), ("ses-2", "WSS"))):
            sleepers.session(root, name, label, stages, 2 * seed + day, day)
        drugs = ("off", "on")[:: 1 - 2 * seed]
        (root / name / f"{name}_sessions.tsv").write_text(
            "session_id\tdrug\nses-1\t{}\nses-2\t{}\n".format(*drugs)
        )
    options = {"shared_states": True, "states": 2, **SMALL, **QUIET}
    local = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with (
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
    ):
        cohort = gpukit.run_cohort(root, out, groups="session", scheduler=client, **options)
    assert len({task["worker"] for task in stream.data}) == 2
    asleep = cohort.to_dataframe("groups").set_index("measure").loc["share of state 2"]
    assert (asleep["first"], asleep.second, asleep.n_first) == ("ses-1", "ses-2", 2)
    assert asleep.effect == pytest.approx(1 / 3, abs=0.03)
    assert table(out, "occupancy").day.tolist() == [1, 1, 2, 2] * 2
    crossed = gpukit.run_cohort(root, out, groups="drug", **options).to_dataframe("groups")
    assert crossed.effect[0] == pytest.approx(0, abs=0.03)


def test_a_plan_covers_the_cohort_and_a_run_points_to_it(first, tmp_path):
    root = shutil.copytree(
        first / "study", tmp_path / "study", ignore=shutil.ignore_patterns("sub-0[23]")
    )
    plan = gpukit.plan(root, **SMALL)
    assert "sub-00_task-rest_eeg.edf" in plan.participants["sub-00"]
    assert (plan.frames, plan.seconds) == (320, plan.participants["sub-01"])
    sleepers.subject(root, "sub-00", "W", 0)
    assert any("gpukit cohort" in warning for warning in gpukit.read(root).warnings)
