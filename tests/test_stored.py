"""Stores that releases wrote, from simulated data. The archives are never made again."""

import json
import tarfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray

import gpukit
from tests.cohort import sleepers
from tests.pipeline import support


def unpacked(names, folder):
    for archive in Path(__file__).with_name("stored").glob(f"{names}.tar.xz"):
        with tarfile.open(archive) as tar:
            tar.extractall(folder, filter="data")
    return folder


@pytest.fixture
def stores(tmp_path):
    return unpacked("1-*", tmp_path)


@pytest.fixture
def named(tmp_path):
    """The runs `first` and `second` of two `sleepers` nights, WSWS and SSWW, and their `timeline`.

    Here and in the cohort the maps have 64 pixels a side, which keeps the archives small.
    """
    return unpacked("2-states", tmp_path)


def checksums(stores, name):
    return json.loads((stores / "checksums.json").read_text())[name]


def assert_whole(dataset, expected):
    assert expected
    for variable, checksum in expected.items():
        assert zlib.crc32(np.ascontiguousarray(dataset[variable].values)) == checksum, variable


def make_newer(store):
    for path in store.rglob("*.json"):
        text = path.read_text()
        for spelling in ('"format_version": ', '"format_version":'):
            text = text.replace(f"{spelling}1", f"{spelling}99")
        path.write_text(text)


@pytest.mark.parametrize("preset", ["published", "robust"])
def test_a_run_opens_and_its_map_gives_the_same_regions(stores, preset):
    result = gpukit.open(stores / preset)
    assert_whole(result.dataset, checksums(stores, f"{preset}/result.zarr"))
    again = result.map.apply(stores / "simulated.zarr", report=False, progress=False)
    assert len(set(result.region)) > 1
    assert (again.region == result.region).mean() >= 0.98
    assert result.plot_eigenvalues().axes


@pytest.mark.parametrize("preset", ["published", "robust"])
def test_an_interrupted_run_goes_on_from_where_it_stopped(stores, preset):
    """It was stopped at its third chunk. This pins the digests of the input and of each stage."""
    out = stores / f"unfinished-{preset}"
    before = support.stamps(out)
    options = {"rate": 10, "freqs": (2, 24, 4), "train_size": 60, "sigma": 2, "chunk_seconds": 5}
    result = gpukit.run(stores / "simulated.zarr", out, preset=preset, **options, **support.QUIET)
    assert support.redone(out, before, "place")[0] == 2
    for record in ("records/training.json", "records/layout.json"):
        assert support.stamps(out)[record] == before[record]
    assert result.region.min() == 1


def test_a_validated_run_gets_its_report_again(stores):
    findings = json.loads((stores / "robust/validation.json").read_text())["findings"]
    page = Path(gpukit.open(stores / "robust").report()).read_text()
    assert findings[0][:30] in page and "An older gpukit made the findings" in page


@pytest.mark.parametrize("command", ["curves", "microstates", "network", "decode"])
def test_an_analysis_opens(stores, command):
    expected = checksums(stores, f"{command}/{command}.zarr")
    assert_whole((result := gpukit.open(stores / command)).dataset, expected)
    page = result._page()
    assert "nothing on this page is a finding" in page.warnings[-1]
    assert "Nothing was tested." in page.sections[-1].items[0]


@pytest.mark.parametrize("name", ["simulated.zarr", "converted.zarr"])
def test_a_signal_opens(stores, name):
    plain, recording = xarray.open_zarr(stores / name), gpukit.read(stores / name)
    assert_whole(plain, checksums(stores, name))
    np.testing.assert_allclose(recording.read(0, recording.n_samples), plain.signal, rtol=1e-6)


def test_features_open(stores):
    state_map = gpukit.fit(features=stores / "features.zarr", regions=2, progress=False)
    assert state_map.training.shape == (80, 16)


@pytest.mark.parametrize(
    ("store", "use"),
    [
        ("published", gpukit.open),
        ("published/map.zarr", gpukit.StateMap),
        ("curves", gpukit.open),
        ("converted.zarr", gpukit.read),
        ("features.zarr", lambda path: gpukit.fit(features=path)),
    ],
)
def test_a_store_from_a_newer_version_says_so(stores, store, use):
    make_newer(stores / store)
    with pytest.raises(gpukit.InputError, match=r"(?i)upgrade|newer"):
        use(stores / store)


@pytest.mark.parametrize("preset", ["published", "robust"])
def test_a_finished_run_gets_states_and_keeps_all_else(stores, preset):
    out, before = stores / preset, gpukit.open(stores / preset)
    with pytest.raises(gpukit.InputError, match="Run the command that made it again"):
        before.name_states({1: "wake"})
    assert list(before.to_dataframe())[-1] == "novelty"
    applied = before.map.apply(stores / "simulated.zarr", states=2, **support.QUIET)
    assert set(applied.state) == {1, 2}

    stamps, settings = support.stamps(out), before.info["identity"]["settings"]
    result = gpukit.run(stores / "simulated.zarr", out, **settings, **support.QUIET)
    assert support.redone(out, stamps, "place") == []
    assert_whole(result.dataset, checksums(stores, f"{preset}/result.zarr"))
    assert result.state.min() == 1 and result.state_names[0] == "state 1"


def test_a_release_run_is_viewed_and_marked_without_states_or_recording(stores):
    from tests.view.support import ask, call

    with gpukit.open(stores / "published").view() as viewer:
        assert call(viewer.url, "/")[0] == 200
        assert b"has no states" in call(viewer.url, "/api/similar", start=1, duration=1)[1]
        ask(viewer.url, "mark", {"start": 1, "duration": 2, "label": "bad"})
        assert "export/marks.csv" in ask(viewer.url, "export", {})


def stages(result, variable="state"):
    """The first letter of the name at the middle of each of the planted visits."""
    names, state = result.dataset.attrs[f"{variable}_names"], result.dataset[variable].values
    frames = round(sleepers.BOUT_S * result.dataset.frame_rate)
    return "".join(names[n - 1][0].upper() for n in state[frames // 2 :: frames])


def test_states_names_and_marks_open_and_the_names_reach_a_new_run(named):
    first = gpukit.open(named / "first")
    assert_whole(first.dataset, checksums(named, "first/result.zarr"))
    assert stages(first) == "WSWS" and sorted(first.state_names) == ["sleep", "wake"]
    assert stages(first.map.apply(named / "night2", **support.QUIET)) == "SSWW"
    marks = first.to_dataframe("marks")
    assert marks[["onset", "duration", "label"]].to_numpy().tolist() == [[10, 2.5, "spindle"]]
    assert sorted(first.name_states(undo=True)) == ["S", "W"]
    make_newer(named / "first/map.zarr/states")
    with pytest.raises(gpukit.InputError, match="Upgrade"):
        first.name_states({1: "other"})


def test_a_timeline_opens_and_is_not_joined_again(named):
    before = support.stamps(named / "timeline")
    timeline = gpukit.open([named / "first", named / "second"], named / "timeline")
    assert_whole(timeline.dataset, checksums(named, "timeline/result.zarr"))
    assert stages(timeline) == "WSWSSSWW"
    assert support.stamps(named / "timeline") == before


def test_a_cohorts_named_states_reach_a_new_participant(tmp_path):
    study, out = unpacked("2-cohort", tmp_path) / "study", tmp_path / "cohort"
    sleepers.subject(study, "sub-03", "SWWS", seed=2)
    options = {"shared_states": True, "states": 2, **sleepers.SMALL, **support.QUIET}
    gpukit.run_cohort(study, out, **options)
    old, new = (gpukit.open(out / name) for name in ("sub-01", "sub-03"))
    assert_whole(old.dataset, checksums(tmp_path, "cohort/sub-01/result.zarr"))
    assert [stages(one, "shared_state") for one in (old, new)] == ["WWSW", "SWWS"]
    make_newer(out / "shared.zarr")
    with pytest.raises(gpukit.InputError, match="Upgrade"):
        gpukit.run_cohort(study, out, **options)
