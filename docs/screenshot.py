"""Make docs/report.png, the README's picture of the demo's report. Needs Chromium and playwright.

python docs/screenshot.py
"""

import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH = 1400

with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    subprocess.run([sys.executable, "-m", "gpukit", "demo", "--out", folder], check=True)
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": WIDTH, "height": 1700})
    page.set_default_timeout(600_000)
    page.goto((Path(folder) / "report.html").as_uri())
    page.wait_for_selector("#explorer[data-ready]")
    height = page.evaluate("document.getElementById('explorer').getBoundingClientRect().bottom")
    clip = {"x": 0, "y": 0, "width": WIDTH, "height": height + 20}
    picture = Image.open(io.BytesIO(page.screenshot(full_page=True, clip=clip))).convert("RGB")

picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
picture.save(Path(__file__).with_name("report.png"), optimize=True)
