import io
import re

from gpukit import progress
from tests.pipeline.support import wait_for


def test_plain_lines_give_the_rate_and_the_time_left(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0.01)
    with progress.stage("Placing", 1000, done=200) as advance:
        advance(300)
        wait_for(lambda: "left" in stream.getvalue())
    assert stream.getvalue().startswith("Placing: 1,000 frames, 200 of them done earlier\n")
    assert re.search(r"^Placing: 50 %, [\d,.]+ frames/s, .* left$", stream.getvalue(), re.M)


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", stream := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with progress.stage("Placing", 10) as advance:
        advance(5)
        wait_for(lambda: "50%" in stream.getvalue())
    assert "━" in stream.getvalue()


def test_hidden_progress_still_reaches_the_log(capsys, caplog):
    with progress.showing(False), progress.stage("Placing", 10):
        progress.warn("Mind this.")
    assert not capsys.readouterr().err and "Mind this." in caplog.text
