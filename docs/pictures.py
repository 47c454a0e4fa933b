"""Make the pictures of the README and the tutorial, by their own commands. It needs Chromium.

    python -m docs.pictures FOLDER

The runs stay in FOLDER, so a second call is quick. Check the names that it prints against the
states' descriptions: a change of method may number the states anew.
"""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import Browser, sync_playwright

import gpukit
from tests.browsing import opened
from tests.test_docs import ROOT, commands

DOCS, WIDTH = ROOT / "docs", 1200
NO_PICTURE = "view", "validate", "export"
FIGURES = {
    "hypnogram": "patient-map/figures/hypnogram.png",
    "contacts": "nights-1-2/figures/contacts.png",
    "cohort": "results/figures/spectra.png",
}


def follow(page: Path) -> None:
    for words in commands(page):
        simulated = words[0] == "simulate" and Path(words[1]).exists()
        if words[0] not in NO_PICTURE and not simulated:
            print("$ gpukit", *words, flush=True)
            subprocess.run([sys.executable, "-m", "gpukit", *words], check=True)


def save(name: str, content: bytes) -> None:
    picture = Image.open(io.BytesIO(content)).convert("RGB")
    picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
    picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(DOCS / f"{name}.png", optimize=True)


def photograph(browser: Browser) -> None:
    with opened(browser, Path("stay/report.html").resolve().as_uri(), WIDTH) as page:
        box = page.locator("figure").first.bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"] + 10}
        save("report", page.screenshot(full_page=True, clip=clip))
    with gpukit.open("nights-1-2").view() as viewer, opened(browser, viewer.url, WIDTH) as page:
        page.set_viewport_size({"width": WIDTH, "height": 950})
        page.wait_for_selector("#explorer[data-shown]")
        page.locator("#moments li").first.click()
        page.keyboard.press("ArrowRight")
        page.evaluate("explorer.signal.loading")
        page.wait_for_load_state("networkidle")
        save("viewer", page.screenshot())


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(exist_ok=True)
    os.chdir(sys.argv[1])
    follow(ROOT / "README.md")
    follow(DOCS / "tutorial.md")
    for name, figure in FIGURES.items():
        save(name, Path(figure).read_bytes())
    with sync_playwright() as playwright:
        photograph(playwright.chromium.launch(executable_path=shutil.which("chromium")))
