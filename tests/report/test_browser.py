"""The page in headless Chromium, from a file and with the network off."""

import dataclasses

import numpy as np
import pytest

import gpukit
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.page import explorer
from gpukit.methods.statemap.page.figures import StoredRun
from gpukit.methods.statemap.page.sections import write_report
from gpukit.methods.statemap.summary import summarise
from gpukit.methods.statemap.summary_store import Summary
from gpukit.report import Page, Section, render
from gpukit.store.folder import Folder
from tests.browsing import drag, on_map, on_timeline, opened, window
from tests.report.handmade import FORMULA, MARKUP, wandering, watershed_of, write_run


def test_clicking_a_region_and_zooming_change_the_right_things(browser, reported):
    folder, labels, recording = reported
    s, shed = Summary.load(folder), load_watershed(folder)
    with opened(browser, folder) as page:
        assert page.input_value("#region") == str(s.frames_in.argmax() + 1) != "5"
        page.mouse.click(*on_map(page, *shed.peaks[4]))
        assert page.input_value("#region") == "5"
        assert f"in {s.visits_to[4]} visits" in page.inner_text("#facts")
        spectrum = np.array(page.evaluate("spectrum.data[0].z"))
        np.testing.assert_allclose(spectrum, np.log2(s.profiles[4] / s.baseline).T, atol=1e-3)
        assert page.locator("#electrodes .ytick").first.text_content().strip() == MARKUP
        leads = np.sort(s.next_region[4])[::-1]
        np.testing.assert_allclose(page.evaluate("leads.data[0].x"), leads[leads > 0])
        page.locator("#visits button").nth(1).click()
        excerpt = s.excerpts[s.typical[s.excerpt_of, 0] == 5][1, 0]
        assert np.corrcoef(page.evaluate("traces.data[0].y"), -excerpt)[0, 1] > 0.999
        times = recording.times(np.arange(6000))
        clicked = page.evaluate("explorer.lists.selected.items.map((one) => one.start)")
        assert set(labels[np.searchsorted(times, np.subtract(clicked, 1e-4))]) == {5}
        assert page.evaluate("explorer.map.shown") == []

        drag(page, [on_timeline(page, 104), on_timeline(page, 110)])
        start, end = window(page)
        assert (start, end) == pytest.approx((104, 110), abs=0.3)
        inside = (times > start - 0.00999) & (times < end)
        x, y = np.divide(page.evaluate("explorer.map.shown"), page.evaluate("explorer.map.side")).T
        places = shed.grid.low + np.c_[x, 1 - y] * shed.grid.step * shed.grid.size
        np.testing.assert_allclose(places, s.track_place[inside], atol=2e-3)
        share = np.mean(page.evaluate("Array.from(explorer.regionRaster.shares[5])"))
        assert share == pytest.approx(np.mean(labels[inside] == 5), abs=0.005)
        assert f"region {np.bincount(labels[inside]).argmax()} (" in page.inner_text("#stretch")
        assert "22:31:4" in page.inner_text("#stretch")

        # The rows are the masked frames, and then six regions.
        page.mouse.click(*on_timeline(page, 107, "regionRaster", 2.5 / 7))
        assert page.input_value("#region") == "2"
        page.click("#whole")
        assert window(page) == pytest.approx([0, 120])

        page.select_option("#colour", "event")
        assert page.locator("#legend > span").all_inner_texts() == sorted([MARKUP, FORMULA])
        codes = np.array(page.evaluate("Array.from(explorer.map.colouring.codes)"))
        assert times[codes == 1][[0, 199, 200]] == pytest.approx([3, 4.99, 23])
        for plot in ("spectrum", "traces"):
            names = [text.strip() for text in page.locator(f"#{plot} text").all_text_contents()]
            assert {MARKUP, FORMULA} <= set(names)
        assert page.locator("b:text-is('x'), u, i").count() == 0


def test_electrodes_with_positions_are_drawn_in_place(browser, reported, tmp_path):
    run = StoredRun.load(reported[0])
    positions = np.array([[0, 7, 0], [10, 7, 0], [0, 7, 20], [np.nan] * 3])
    summary = dataclasses.replace(run.summary, positions=positions, anatomy=["CA1", "", "", ""])
    scripts = explorer.scripts(StoredRun(summary, run.watershed))
    body = render("explorer.html", explorer.PACKAGE)
    Page(title="", sections=[Section("", [body])], ending=scripts).write(Folder(tmp_path))
    with opened(browser, Folder(tmp_path)) as page:
        page.select_option("#region", "1")
        assert f"{MARKUP} (CA1) is its dominant channel" in page.inner_text("#facts")
        dots = page.evaluate("electrodes.data[0]")
        assert sorted(zip(dots["x"], dots["y"], strict=True)) == [(0, 0), (0, 20), (10, 0)]
        reddest = np.argmax(dots["marker"]["color"])
        assert (dots["x"][reddest], dots["y"][reddest]) == (0, 0)


def noise(channels, samples):
    return np.random.default_rng(0).normal(0, 30, (channels, samples))


def one_region_in_ten_frames_of_one_channel(folder):
    recording = gpukit.read(noise(1, 10), 100)
    return write_run(folder, np.ones(10, int), watershed_of(1), recording, freqs=[9.0]), recording


def many_segments_without_a_valid_frame(folder):
    paths = [folder / f"{n}.npy" for n in range(40)]
    for path, signal in zip(paths, np.split(noise(2, 2000), 40, axis=1), strict=True):
        np.save(path, signal)
    recording = gpukit.read(paths, 100)
    return write_run(folder / "run", np.zeros(2000, int), watershed_of(3), recording), recording


def features_that_miss_a_region(folder):
    return write_run(folder, wandering(500, 3), watershed_of(4)), None


@pytest.fixture(
    scope="module",
    params=[
        (one_region_in_ten_frames_of_one_channel, "cut into 1 region "),
        (many_segments_without_a_valid_frame, "No frame of this recording is valid"),
        (features_that_miss_a_region, "4 regions of similar features"),
    ],
    ids=lambda param: param[0].__name__,
)
def awkward(request, tmp_path_factory):
    make, finding = request.param
    folder, recording = make(tmp_path_factory.mktemp("awkward"))
    summarise(folder, recording)
    write_report(folder)
    return folder, finding


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_an_awkward_result_has_a_report(awkward):
    folder, finding = awkward
    assert finding in folder.read("report.html").decode()


def test_an_awkward_result_can_be_explored_in_a_narrow_window(browser, awkward):
    with opened(browser, awkward[0], width=800) as page:
        page.select_option("#region", str(page.locator("#region option").count()))
        page.evaluate("explorer.zoom(0.01, 0.02)")
        page.click("#later")
        assert not {"nan", "undefined", "inf"} & set(page.inner_text("body").lower().split())
        assert page.evaluate("document.documentElement.scrollWidth") <= 800
