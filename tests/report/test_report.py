import html
import re

import numpy as np
import pytest

import gpukit
from gpukit.dynamics import memory
from gpukit.methods.statemap.page.figures import FIGURES, draw
from gpukit.methods.statemap.page.prose import _outlasts, methods, references
from gpukit.methods.statemap.page.sections import write_report
from gpukit.methods.statemap.summary import summarise
from gpukit.methods.statemap.summary_store import Summary
from gpukit.report import Page, Section, Table
from gpukit.store.folder import Folder
from gpukit.wording import percent
from tests.report.handmade import FORMULA, MARKUP, wandering


def visible(folder):
    page = folder.read("report.html").decode()
    page = re.sub(r"<(script|style)\b.*?</\1>", "", page, flags=re.S)
    return html.unescape(re.sub(r"<[^>]*>", " ", page))


def test_the_page_holds_every_figure_and_stays_whole(reported):
    folder = reported[0]
    page = folder.read("report.html").decode()
    assert sorted(re.findall(r'id="figure-(\w+)"', page)) == sorted(FIGURES)
    assert folder.names("figures") == sorted(f"{name}.png" for name in FIGURES)
    assert MARKUP not in page
    assert MARKUP in visible(folder)
    assert FORMULA in visible(folder)


def test_the_page_says_what_was_masked_dropped_and_audited(reported):
    warnings = visible(reported[0]).partition("Warnings")[2].partition("Explore")[0]
    assert "2 s (3.3%) is masked" in warnings
    assert "1.5 s flat, 500 ms annotated as bad." in warnings
    assert "For 250 ms, some channels were clipped" in warnings
    assert "1 channel left out: <i>ECG (not neural)" in warnings
    assert re.search(r"64 frames.*75% landed.*95% of their affinity.*--exact", warnings)
    assert "A <u>warning</u> of the run." in warnings


def test_findings_and_methods_give_this_run_s_numbers(reported):
    folder, labels, _ = reported
    counts, text = np.bincount(labels)[1:], visible(folder)
    assert f"region {counts.argmax() + 1}, holds {counts.max() / counts.sum():.0%} " in text
    for fact in ("notched at 50 Hz", "4 bands", "from 2 to 30 Hz", "1,234 frames", "perplexity 17",
                 "seed 5", "5,800 of 6,000", "σ = 3 ", "into 6 regions"):  # fmt: skip
        assert fact in text


def test_methods_cite_what_was_used(reported):
    s, record = Summary.load(reported[0]), reported[0].read_json("run.json")
    published = methods(s, record)
    assert "Poličar" in methods(s, record | {"versions": {"openTSNE": "1.0.2"}})
    record["settings"] |= {"preset": "robust", "embedding": "umap", "metric": "euclidean"}
    other = methods(s, record)
    assert [len(references(text)) for text in (published, other)] == [5, 5]
    assert "Poličar" not in published
    assert any(entry.startswith("McInnes") for entry in references(other))
    assert "t-SNE" not in other
    assert "Euclidean" in other


def test_the_page_holds_neither_name_nor_date(reported):
    folder = reported[0]
    assert b"Secret" not in folder.read("report.html")
    assert not re.search(rb"2019-?03", folder.read("report.html"))
    assert "22:31:40" in visible(folder)


def test_only_hidden_states_are_said_to_outlast_the_markov_model():
    assert not any(_outlasts(memory(wandering(20_000, 30, seed=seed))) for seed in range(5))
    hidden = np.random.default_rng(0).integers(1, 3, 20_000) + wandering(20_000, 2, dwell=100)
    assert _outlasts(memory(hidden)) >= 10


def test_figures_can_be_drawn_by_name(reported):
    folder = reported[0]
    line = draw(folder, "wavelets", region=2).axes[0].lines[-1].get_ydata()
    np.testing.assert_array_equal(line, Summary.load(folder).profiles[1].ravel())
    for name, options in (("wavelets", {"region": 0}), ("path", {"regions": [1, 7]}), ("map", {})):
        with pytest.raises(gpukit.InputError):
            draw(folder, name, **options)


def test_a_folder_without_a_run_is_refused(tmp_path):
    with pytest.raises(gpukit.InputError, match="holds no run"):
        write_report(tmp_path)
    with pytest.raises(gpukit.InputError, match="holds no map"):
        summarise(tmp_path, None)


def test_the_frame_escapes_every_string(tmp_path):
    table = Table(MARKUP, [MARKUP, "n"], [[MARKUP, 1234], [None, np.nan]], MARKUP)
    strings = {name: [MARKUP] for name in ("findings", "warnings", "checks")}
    page = Page(
        title=MARKUP, subtitle=MARKUP, sections=[Section(MARKUP, [MARKUP, table])], **strings
    )
    text = page.write(Folder(tmp_path)).read_text()
    assert "<b>x" not in text
    assert html.unescape(text).count(MARKUP) == 13
    assert '<td class="right">1,234</td>' in text


def test_a_share_never_rounds_to_all_or_nothing():
    shares = (0, 0.0002, 0.033, 0.5, 0.996, 0.99999, 1)
    expected = ["0%", "under 0.1%", "3.3%", "50%", "99.6%", "over 99.9%", "100%"]
    assert list(map(percent, shares)) == expected
