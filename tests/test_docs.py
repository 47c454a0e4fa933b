"""The manual's examples, on a small simulated recording that goes by all of their names."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer.main

import gpukit
from gpukit.cli import build, main
from gpukit.simulate import Planted
from tests.recording.writers import edf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def commands(page):
    lines = "".join(blocks(page, "", "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("gpukit ")]


def test_every_command_in_the_manual_parses():
    known = typer.main.get_command(build()).commands
    every = [words for page in PAGES for words in commands(page)]
    for name, *arguments in every:
        known[name].make_context(name, arguments)
    assert {words[0] for words in every} >= known.keys() - {"demo", "simulate", "features"}


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.fixture
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, day in enumerate(("day1", "day2")):
        Path(day).mkdir()
        edf(Path(day, "a.edf"), Planted(12, 4, 50, seed=seed).whole()[0].astype(int), sfreq=50)


def test_the_readme_runs_as_written(days):
    for words in commands(PAGES[0]):
        with pytest.raises(SystemExit) as stopped:
            main(words)
        assert not stopped.value.code, words
    assert Path("day1-map/validation.json").exists()
    assert list(Path("day2-map/export").glob("*.csv"))
    names = {}
    exec(*blocks(PAGES[0], "python"), names)
    assert names["result"].region.all()


def test_the_python_page_runs_as_written(days):
    page = "".join(blocks(ROOT / "docs/python.md", "python"))
    rng = np.random.default_rng(0)
    names = {"np": np, "table": rng.random((200, 5)), "other_table": rng.random((50, 5))}
    signal = gpukit.read("day1").read(0, 600)
    names |= {"amplitudes": gpukit.morlet_amplitudes(signal, 50, [5, 10]), "frame_rate": 50}
    exec(page, names)
    assert names["matrix"].sum(axis=1).max() == pytest.approx(1)
    assert len(names["results"]) == 4
