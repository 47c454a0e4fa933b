"""The manual's examples, on small simulated recordings that go by all of their names."""

import ast
import inspect
import re
import shlex
from datetime import timedelta
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
import typer.main

import gpukit
from gpukit.cli import build, main
from gpukit.simulate import Planted
from tests.recording.writers import NOON, edf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Added to the commands, so that a miniature has the states that they name, and is quick.
QUICK = "--no-report --workers 1 --rate 2"
FITTING = f"{QUICK} --freqs 1 24 8 --train-size 60 --perplexity 10 --sigma 2"
ADDED = {"run": f"{FITTING} --states 8", "cohort": f"{FITTING} --states 5"}
ADDED |= {"validate": "--surrogates 19 --workers 1"}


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
    assert {words[0] for words in every} >= known.keys() - {"demo", "features"}


def test_every_call_in_the_manual_fits_its_function():
    code = "".join(text for page in PAGES for text in blocks(page, "python"))
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    ours = [call for call in calls if re.fullmatch(r"gpukit[\w.]+", ast.unparse(call.func))]
    assert len(ours) > 10
    for call in ours:
        signature = inspect.signature(resolve_name(ast.unparse(call.func)))
        signature.bind(*call.args, **{keyword.arg: None for keyword in call.keywords})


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


def small_stay(folder, subject):
    """In place of `gpukit simulate --stay`: its files, with nights of 100 s."""
    for night in (1, 2, 3):
        (folder / f"night{night}").mkdir(parents=True)
        signal = Planted(100, 6, 50, subject=subject, seed=night).whole()[0].astype(int)
        edf(folder / f"night{night}/a.edf", signal, sfreq=50, start=NOON + timedelta(days=night))
    onsets = (NOON + timedelta(days=night, seconds=80) for night in (1, 2))
    (folder / "diary.csv").write_text("onset,duration,label\n{},9,seizure\n{},9,Sz".format(*onsets))


def follow(page):
    """Run a page's commands, but for the viewer and for figures, which have their own tests."""
    for seed, words in enumerate(commands(ROOT / page)):
        if words[0] == "simulate":
            small_stay(Path(words[1]), seed)
        elif words[0] != "view":
            added = QUICK if "--map" in words else ADDED.get(words[0], "")
            typed = shlex.join(words).replace("--format pdf", "")
            with pytest.raises(SystemExit) as stopped:
                main(shlex.split(f"{typed} {added}"))
            assert not stopped.value.code, words


def test_the_readme_ends_with_named_states(days):
    follow("README.md")
    assert {"wake", "seizure"} < set(gpukit.open("patient-map").state_names)


@pytest.mark.slow
def test_the_tutorial_ends_with_three_named_nights_and_a_cohort_table(days):
    follow("docs/tutorial.md")
    assert Path("stay/validation.json").exists() and Path("stay/figures/hypnogram.png").exists()
    minutes, cohort = pd.read_csv("stay/export/days.csv"), pd.read_csv("results/occupancy.csv")
    assert set(minutes.day) == {1, 2, 3} and "wake" in set(minutes.state_name)
    assert set(cohort.participant) == {"p1", "p2"} and "wake" in set(cohort.state_name)


@pytest.mark.slow
def test_the_python_pages_run_as_written(days, undrawn):
    pages = ROOT / "docs/python.md", ROOT / "docs/features.md"
    page = "".join(text for one in pages for text in blocks(one, "python"))
    rng = np.random.default_rng(0)
    names = {"np": np, "table": rng.random((200, 5)), "other_table": rng.random((50, 5))}
    signal = gpukit.read("day1").read(0, 600)
    names |= {"amplitudes": gpukit.morlet_amplitudes(signal, 50, [5, 10]), "frame_rate": 50}
    exec(page, names)
    assert names["matrix"].sum(axis=1).max() == pytest.approx(1)
    assert len(names["results"]) == 4
