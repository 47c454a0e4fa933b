"""What the viewer turns away, and that it loses no edit."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import psutil
import pytest

import gpukit
from gpukit.methods.statemap.review import marks_of
from gpukit.store.folder import Folder
from gpukit.view.guard import MOST_BODY_BYTES
from tests.pipeline.support import stamps
from tests.view.support import ask, call

MARK = {"start": 10, "duration": 2, "label": "spike"}
# The command itself. Each fork of it is killed just before its n-th file would take its place.
KILLED = """
import os, signal, sys
from gpukit import cli
import gpukit.view.server
replace = os.replace
for fatal in map(int, sys.stdin):
    if os.fork():
        os.wait()
        continue
    count = iter(range(1, 100))
    def dying(*paths):
        return os.kill(os.getpid(), signal.SIGKILL) if next(count) == fatal else replace(*paths)
    os.replace = dying
    cli.main(["view", sys.argv[1], "--no-browser"])
"""


def test_only_its_own_page_with_the_token_is_answered(viewer, result):
    url, before = viewer.url, stamps(result.path)
    port = urlsplit(url).port
    listening = [one for one in psutil.Process().net_connections() if one.laddr.port == port]
    assert {one.laddr.ip for one in listening} == {"127.0.0.1"}
    strangers = [
        {"token": None},
        {"token": "é" * 43},
        {"token": url.partition("=")[2][:-1]},
        {"headers": {"Host": f"clinic.example:{port}"}},
        {"headers": {"Host": f"localhost.clinic.example:{port}"}},
        {"headers": {"Origin": "http://clinic.example"}},
        {"headers": {"Origin": f"http://127.0.0.1:{port + 1}"}},
        {"headers": {"Origin": "null"}},
    ]
    for stranger in strangers:
        for path, body in (
            ("/", None),
            ("/api/traces", None),
            ("/video", None),
            ("/api/mark", MARK),
        ):
            assert call(url, path, body, start=0, duration=1, **stranger)[0] == 403, stranger
    assert stamps(result.path) == before
    tunnel = {"Host": "localhost:8765", "Origin": "http://localhost:8765"}
    assert call(url, "/api/mark", MARK, tunnel)[0] == 200
    assert [call(url, "/", token=ticket)[0] for ticket in [viewer._guard.ticket] * 2] == [303, 403]


def test_no_file_is_served_by_its_path(viewer, result):
    (secret := result.path.parent / "secret.txt").write_text("private")
    paths = ["/run.json", "/input-paths.json", "/../secret.txt", "/%2e%2e/secret.txt", f"/{secret}"]
    for path in (*paths, "/video/../../secret.txt", "/api/../run.json", "/video"):
        assert call(viewer.url, path, file=secret)[0] == 404, path


def test_every_request_is_bounded(viewer):
    url, page = viewer.url, {"start": 0, "duration": 10}
    assert call(url, "/api/traces", start=0, duration=86_400) == (
        400,
        b"A page of this recording lasts 60 s at most.",
    )
    wrong = [
        ("traces", page | {"start": "nan"}),
        ("traces", page | {"duration": -1}),
        ("traces", page | {"pixels": 10**6}),
        ("traces", page | {"channels": "ZZ9"}),
        ("traces", page | {"montage": "other"}),
        ("traces", page | {"lowpass": 64}),
        ("traces", page | {"highpass": 1e-300}),
        ("frames", page | {"duration": 86_400}),
        ("spectrogram", page | {"channel": 8}),
        ("colouring", {"by": "../run.json"}),
        ("similar", {"start": 40_000, "duration": 10}),
        ("similar", {"start": -50, "duration": 10}),
        ("similar", {"start": 10**9, "duration": 0}),
    ]
    for name, query in wrong:
        assert call(url, f"/api/{name}", **query)[0] == 400, (name, query)
    labels = [MARK | {"label": label} for label in ("", "x" * 81, "a\0", "\ud800", 7)]
    for body in (
        b"{",
        b"[" * 100_000,
        [],
        MARK | {"start": 10**400},
        MARK | {"start": -99},
        *labels,
    ):
        assert call(url, "/api/mark", body)[0] == 400, body
    assert call(url, "/api/name", {"state": 99, "name": "x"})[0] == 400
    assert call(url, "/api/selection", {"stretches": [MARK] * 5001})[0] == 400
    assert call(url, "/api/mark", b"", {"Content-Length": str(MOST_BODY_BYTES + 1)})[0] == 413
    assert call(url, "/api/traces", channels="A" * 10_000)[0] == 414
    assert ask(url, "edits")["marks"] == []


def test_two_tabs_that_edit_at_once_lose_nothing(viewer, result):
    def tab(n):
        for step in range(10):
            ask(viewer.url, "mark", {"start": step, "duration": 1, "label": f"tab {n}"})
            if step in (3, 6):
                ask(viewer.url, "name", {"state": n + 2 * (step == 6), "name": f"{n} at {step}"})
        ask(viewer.url, "unmark", {"start": n, "duration": 1, "label": f"tab {n}"})

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(tab, (1, 2)))
    kept = {(step, f"tab {n}") for n in (1, 2) for step in range(10) if step != n}
    assert {(mark.start, mark.label) for mark in marks_of(Folder(result.path))} == kept
    assert gpukit.open(result.path).state_names[:4] == ["1 at 3", "2 at 3", "1 at 6", "2 at 6"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_during_a_save_loses_nothing_that_was_saved(result):
    command = [sys.executable, "-c", KILLED, str(result.path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    saved, names = set(), {"state 1"}
    with subprocess.Popen(command, start_new_session=True, **pipes) as parent:
        try:
            # At each of the files that a mark and then a name take, until the name is answered.
            for fatal in range(1, 20):
                print(fatal, file=parent.stdin, flush=True)
                url = parent.stdout.readline().strip()
                assert url.startswith("http://127.0.0.1:") and "/?token=" in url
                assert {mark["start"] for mark in ask(url, "edits")["marks"]} == saved
                with pytest.raises(ConnectionError):
                    ask(url, "mark", MARK | {"start": fatal})
                    saved.add(fatal)
                    names.add(f"try {fatal}")
                    ask(url, "name", {"state": 1, "name": f"try {fatal}"})
                    names = {f"try {fatal}"}
                    ask(url, "mark", MARK)
                assert gpukit.open(result.path).state_names[0] in names
                if len(names) == 1 and saved:
                    break
        finally:
            os.killpg(parent.pid, signal.SIGKILL)
    assert saved == {*range(2, fatal + 1)} and names == {f"try {fatal}"} and fatal > 4
    result.name_states({2: "after"})
    root = json.loads((result.path / "result.zarr/zarr.json").read_text())["attributes"]
    assert root["state_names"][:2] == [*names, "after"]
