"""`curves`, `microstates`, `network` and `decode`: stopped, on a cluster, and asked too much."""

from dataclasses import replace

import numpy as np
import pytest
import xarray

import gpukit
from gpukit.curves import windows
from gpukit.engine import analysis
from gpukit.methods.curves import work as curves
from gpukit.methods.network import steps
from gpukit.recording import Event, Recording
from tests.pipeline.support import QUIET

EVENTS = {"event": ["a", "b"], "span": (0, 0.6), "baseline": (-0.9, -0.4), "permutations": 3}
#: The function, its options, and the task at which it is stopped.
CASES = {
    "curves": (
        gpukit.cluster_curves,
        {"step": 0.5, "sample": 8, "states": 2},
        ("assigning windows", 9),
    ),
    "microstates": (
        gpukit.microstates,
        {"event": "a", "states": 2, "restarts": 2, "controls": 3},
        ("random onsets", 1),
    ),
    "network": (gpukit.network, {"states": 2}, ("estimating networks", 9)),
    "network of trials": (gpukit.network, EVENTS, ("estimating trials' networks", 9)),
    "decode": (gpukit.decode, EVENTS | {"control_channels": "ch1,ch2"}, ("estimating networks", 3)),
    "decode a target": (gpukit.decode, {"target": "ch4"}, ("measuring band power", 3)),
}


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(windows, "_BLOCK_VALUES", 2000)
    monkeypatch.setattr(steps, "_PIECE_STEPS", 140)
    monkeypatch.setattr(curves, "_MAP_TOLERANCE", 1e-2)


@pytest.fixture(scope="module")
def recording():
    signal = np.random.default_rng(0).normal(0, 20, (4, 250 * 26))
    events = tuple(Event(2.0 + 2 * n, 0, "ab"[n % 2]) for n in range(12))
    return replace(gpukit.read(signal, 250), events=events)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **local
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(result, expected):
    xarray.testing.assert_identical(result.dataset, expected.dataset)
    for name in expected.info.keys() - {"timings", "attempts", "resources"}:
        assert result.info[name] == expected.info[name]


@pytest.mark.parametrize("case", CASES)
def test_a_stopped_command_redoes_no_finished_task(case, recording, tmp_path, monkeypatch):
    method, options, last = CASES[case]
    expected, begun, stored = method(recording, workers=3, **options, **QUIET), [], analysis._stored

    def counted(stage, task, added, job, index, *rest):
        begun.append((stage, index))
        if begun[-1] == last and begun.count(last) == 1:
            raise KeyboardInterrupt
        return stored(stage, task, added, job, index, *rest)

    monkeypatch.setattr(analysis, "_stored", counted)
    with pytest.raises(KeyboardInterrupt):
        method(recording, tmp_path, workers=1, **options, **QUIET)
    assert_same(method(recording, tmp_path, workers=2, **options, **QUIET), expected)
    assert len(begun) == len(set(begun)) + 1
    assert begun.index(last) >= last[1]


@pytest.mark.parametrize("case", CASES)
def test_a_cluster_gives_the_same_result(case, recording, client):
    method, options, _ = CASES[case]
    result = method(recording, scheduler=client, **options, **QUIET)
    assert result.info["resources"]["cluster"]
    assert_same(result, method(recording, workers=1, **options, **QUIET))


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        (gpukit.cluster_curves, {"window": 30, "step": 1e-9}, "1,000 times its --step"),
        (gpukit.cluster_curves, {"memory": "100MB"}, "a smaller --sample"),
        (gpukit.network, {"window": 30, "step": 1e-9}, "1,000 times its --step"),
        (gpukit.network, {"window": 60, "step": 0.1, "band": (1, 14_000)}, "a shorter --window"),
        (gpukit.network, {"event": "a", "baseline": (-3e7, 0)}, "longer than"),
        (gpukit.decode, {"event": "a,b", "span": (0, 3e7)}, "fit in the 62 s"),
        (gpukit.microstates, {"event": "a", "window": (0, 3e7)}, "only 62 s"),
        (gpukit.microstates, {"event": "a", "band": (1e-4, 4)}, "its filter is too long"),
    ],
)
def test_too_much_is_refused_before_the_input_is_digested(
    method, options, cause, recording, tmp_path, monkeypatch
):
    signal = np.random.default_rng(0).standard_normal((3, 62 * 30_000), np.float32)
    fast = replace(gpukit.read(signal, 30_000), events=recording.events)
    monkeypatch.setattr(Recording, "digest", lambda _: pytest.fail("read it all"))
    hum = {"line_freq": 0} if method in (gpukit.network, gpukit.decode) else {}
    with pytest.raises(gpukit.InputError, match=cause):
        method(fast, tmp_path / "out", **options, **hum, **QUIET)
    assert not (tmp_path / "out").exists()
