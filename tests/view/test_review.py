"""A morning's review of a stay, in headless Chromium."""

import shutil
import subprocess

import mne
import numpy as np
import pytest

import gpukit
from tests.browsing import drag, on_map, on_timeline, opened, window
from tests.pipeline.support import wait_for
from tests.view.support import HOSTILE, NIGHT_S, PAUSE, SEIZURES, samples, seizure_in

INK = """(points) => {
    const canvas = document.getElementById("signal");
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    const inked = (at) => data[4 * at + 3] > 0 && data[4 * at + 1] < 150;
    const near = [-1, 0, 1].flatMap((dy) => [-1, 0, 1].map((dx) => dy * canvas.width + dx));
    return points.map(([x, y]) => near.some((step) => inked(y * canvas.width + x + step)));
}"""


def settled(page):
    page.evaluate("explorer.signal.loading")
    return page.evaluate("explorer.view.page")


def assert_drawn_from(files, page):
    """The page holds the file's samples, and the canvas has ink where they belong."""
    shown, canvas = settled(page), page.locator("#signal").bounding_box()
    pieces = page.evaluate("explorer.signal.shown.pieces.map((p) => [p.start, [...p.values]])")
    layout = "['top', 'rowHeight', 'spacing', 'centres'].map((name) => explorer.signal[name])"
    top, height, spacing, centres = page.evaluate(layout)
    left, right = page.evaluate("[explorer.MARGIN.left, explorer.MARGIN.right]")
    for start, values in pieces:
        true = samples(files, start, len(values) // 8)
        np.testing.assert_allclose(np.reshape(values, (8, -1)), true, atol=1e-3)
        times = start + np.arange(true.shape[1]) / 128 - shown["start"]
        x = left + times / shown["duration"] * (canvas["width"] - left - right)
        y = top + (np.arange(8)[:, None] + 0.5 - (true - np.c_[centres]) / spacing) * height
        inside = (y > 2) & (y < canvas["height"] - 2)
        points = np.c_[np.broadcast_to(x, y.shape)[inside], y[inside]].astype(int)[::7]
        assert all(page.evaluate(INK, points.tolist()))
        assert np.mean(page.evaluate(INK, np.add(points, [0, height // 2]).tolist())) < 0.9
    return [start for start, _ in pieces]


def says(page, text):
    page.locator("#status", has_text=text).wait_for()


def listed(page, name):
    return page.evaluate(f"explorer.lists.{name}.items.map((one) => [one.start, one.duration])")


def test_a_mornings_review(browser, stay, result, viewer):
    files = stay[0]
    with opened(browser, viewer.url) as page:
        assert page.input_value("#colour") == "state"
        page.locator("#moments li").first.click()
        found = page.evaluate("explorer.view.stretch")
        number = seizure_in(**found)
        onset, length = SEIZURES[number]
        while (start := settled(page)["start"]) < onset + 20:
            page.keyboard.press("ArrowRight")
            assert settled(page)["start"] == pytest.approx(start + 10)
        assert assert_drawn_from(files, page) == pytest.approx([start], abs=1 / 128)
        assert window(page)[0] < onset < onset + length < window(page)[1]

        page.click("#similar")
        says(page, "most like")
        others = [seizure_in(*one) for one in listed(page, "similar")[:3]]
        assert sorted([number, *others]) == [0, 1, 2, 3]
        page.fill("#label", HOSTILE)
        page.keyboard.press("Enter")
        says(page, "Marked as </script>")
        page.keyboard.press("n")
        assert seizure_in(**page.evaluate("explorer.view.stretch")) == others[0]
        assert_drawn_from(files, page)
        page.keyboard.press("b")
        says(page, "Marked as bad")

        # The page that holds the end of a pause, and the one that a key turns to across it.
        resumed = 2 * NIGHT_S + PAUSE[1]
        page.evaluate(f"explorer.zoom({resumed - 3}, {resumed + 7})")
        assert assert_drawn_from(files, page) == [resumed]
        page.keyboard.press("ArrowLeft")
        assert assert_drawn_from(files, page) == [2 * NIGHT_S + PAUSE[0] - 10]
        page.keyboard.press("ArrowRight")
        assert window(page) == [resumed, resumed + 10]

        for state, name in ((1, HOSTILE), (2, "sleep"), (3, "Sleep ")):
            page.fill(f"#name-{state}", name)
            page.keyboard.press("Enter")
            says(page, f"State {state} is named")
        page.reload()
        page.wait_for_selector("#explorer[data-shown]")
        assert page.locator("#legend > span").all_inner_texts()[:3] == [HOSTILE, "sleep", "state 4"]
        page.click("#list-marks")
        assert sorted(page.locator("#moments .note").all_inner_texts()) == [HOSTILE, "bad"]
        page.select_option("#colour", "event")
        page.locator("#legend", has_text=HOSTILE).wait_for()
        assert page.evaluate("explorer.signal.shown.channels[0]") == "<i>LA1</i>"
        assert page.locator("img, i").count() == 0
        assert "Doe_Jane" not in page.content()
        page.click("#export")
        says(page, "export/marks.csv")

    assert gpukit.open(result.path).state_names[:3] == [HOSTILE, "sleep", "sleep"]
    export = result.path / "export"
    marks = mne.read_annotations(export / "mark_annotations.txt")
    assert {one["description"]: seizure_in(one["onset"], one["duration"]) for one in marks} == {
        HOSTILE: number,
        "bad": others[0],
    }
    assert "sleep" in mne.read_annotations(export / "state_annotations.txt").description


def test_the_map_selects_moments_and_the_video_follows(browser, result, tmp_path):
    if not shutil.which("ffmpeg"):
        pytest.skip("no ffmpeg")
    film = ["-f", "lavfi", "-i", "color=s=16x16:r=1:d=600", tmp_path / "bed.webm"]
    subprocess.run(["ffmpeg", "-v", "error", *film], check=True)
    with (
        result.view(video=tmp_path / "bed.webm", video_offset=1000) as viewer,
        opened(browser, viewer.url, width=800, until="shown") as page,
    ):
        assert page.evaluate("document.documentElement.scrollWidth") <= 800
        page.locator("#video-note", has_text="does not cover").wait_for()
        page.evaluate("explorer.lookAt(1250)")
        page.wait_for_function("() => Math.abs(video.currentTime - 250) < 0.02 && !video.hidden")

        places, times = result.embedding, result.time
        (x0, y0), (x1, y1) = np.nanquantile(places, [0.2, 0.6], axis=0)
        drag(page, [on_map(page, *at) for at in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))])
        wait_for(lambda: len(viewer.selection) > 1, seconds=60)
        start, length = viewer.selection.to_numpy().T
        at = np.searchsorted(start, times + 1e-3) - 1
        selected = (at >= 0) & (times + 1e-3 < (start + length)[at])
        inside = ((places > [x0, y0]) & (places < [x1, y1])).all(axis=1)
        assert np.mean(selected[inside]) > 0.99 and np.mean(inside[selected]) > 0.8
        first, second = listed(page, "selected")[:2]
        assert settled(page)["start"] == pytest.approx(max(first[0] - 1, 0))
        page.click("#next")
        assert settled(page)["start"] == pytest.approx(max(second[0] - 1, 0))

        drag(page, [on_timeline(page, 500), on_timeline(page, 1500)])
        wait_for(lambda: len(viewer.selection) == 1, seconds=60)
        assert (
            viewer.selection.start[0]
            == pytest.approx(window(page)[0])
            == pytest.approx(500, abs=30)
        )
        page.select_option("#colour", "band")
        page.locator("#legend .ramp").wait_for()


def test_a_run_of_features_has_all_but_the_signal(browser):
    table = np.random.default_rng(0).random((200, 5))
    table[50:100, 0] += 3
    result = gpukit.run(features=table, sigma=2, report=False, progress=False)
    with result.view() as viewer, opened(browser, viewer.url, until="shown") as page:
        assert page.inner_text("#no-signal") == "Features have no raw signal."
        drag(page, [on_timeline(page, 60), on_timeline(page, 70)])
        page.keyboard.press("b")
        says(page, "Marked as bad")
        assert listed(page, "marks")[0] == pytest.approx([60, 10], abs=0.3)
