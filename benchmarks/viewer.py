"""Time `gpukit view` on a day of 104 channels at 500 Hz, in headless Chromium.

    python benchmarks/viewer.py [--hours 24] [--keep DIR]

Ten planted minutes are mapped, and then repeated: as hourly EDF files (9 GB a day), as a frame at
every sample, and as coarse amplitudes with fresh noise. The summary and each frame's state come
from those as in a run. With --keep, a later call skips the building. The EDF files are dropped from
the page cache first, and Python's bytecode is compiled, as pip leaves it. A time runs from the
request until all that follows from it is painted; beside it stand the CPU seconds of the server and
the browser together. Linux only.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

CHANNELS, SFREQ, PIECE_S, CHUNK = 104, 500, 600, 30_000
SPANS_S = (1, 10, 30, 120, 600, 1800, 3000, 7200, 6 * 3600, 24 * 3600)
IMPORTS = "import gpukit.cli, gpukit.view.server, faiss, scipy.signal, scipy.sparse"
PAINTED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def write_files(folder, signal, hours):
    import edfio

    rows = [
        edfio.EdfSignal(
            row, SFREQ, label=f"{'ABCDEFGH'[n // 13]}{n % 13 + 1}", physical_dimension="uV"
        )
        for n, row in enumerate(signal.astype(float))
    ]
    first = datetime(2024, 3, 1, 9)
    edf = edfio.Edf(rows, recording=edfio.Recording(startdate=first.date()), starttime=first.time())
    whole = edf.to_bytes()
    (folder / "piece.edf").write_bytes(whole)
    head, body = bytearray(whole[: edf.bytes_in_header_record]), whole[edf.bytes_in_header_record :]
    head[236:244] = b"3600".ljust(8)
    (folder / "files").mkdir()
    for hour in range(hours):
        start = first + timedelta(hours=hour)
        head[88:168] = f"Startdate {start:%d-%b-%Y} X X X".upper().encode().ljust(80)
        head[168:184] = f"{start:%d.%m.%y%H.%M.%S}".encode()
        with (folder / f"files/{hour:03}.edf").open("wb") as file:
            file.writelines([head, *[body] * (3600 // PIECE_S)])


def build(root, hours):
    import gpukit
    from gpukit.engine.locations import remember, remembered
    from gpukit.methods.statemap.maps import load_watershed
    from gpukit.methods.statemap.results import RESULT, Chunks
    from gpukit.methods.statemap.states import cells, finding
    from gpukit.methods.statemap.states.kept import KeptStates
    from gpukit.methods.statemap.summary import summarise
    from gpukit.recording.identity import glimpse
    from gpukit.simulate import Planted
    from gpukit.states import Cells
    from gpukit.store.arrays import attributes, group_file
    from gpukit.store.folder import Folder

    write_files(root, Planted(PIECE_S, CHANNELS, SFREQ).whole()[0], hours)
    piece = gpukit.run(root / "piece.edf", root / "piece", preset="robust", report=False, workers=1)
    folder = Folder(shutil.copytree(root / "piece", root / "day"))
    day, rng, shed = gpukit.read(root / "files"), np.random.default_rng(0), load_watershed(folder)

    chunks, places = Chunks(day.n_samples, CHUNK, (CHANNELS, 25)), piece.embedding
    for index in range(len(chunks)):
        frames = np.arange(*chunks.span(index))
        place = places[frames % (PIECE_S * SFREQ) * len(places) // (PIECE_S * SFREQ)]
        place += rng.standard_normal(place.shape, np.float32)
        values = {"time": frames / SFREQ, "source": day.source_of(frames), "segment": 0 * frames}
        values |= {"embedding": place, "region": shed.region_of(place)}
        values |= dict.fromkeys(("speed", "novelty"), np.abs(place[:, 0]))
        for file in chunks.files(index, **values):
            folder.write(*file)
    for name in values:
        folder.write(*chunks.variable(name).metadata())
    changed = {"frame_rate": SFREQ, "sources": day.sources}
    folder.write(*group_file(RESULT, attributes(folder, RESULT) | changed))
    summary = summarise(folder, day)

    short, grid = cells.open_coarse(Folder(root / "piece")), Cells.of(day, 25)
    edges, times = short.bins(grid.cell_s), day.times(grid.middles)
    levels = np.pad(short.means(edges), [(0, 0), (0, 0), (0, 1)])
    rows = np.searchsorted(short.limits(edges)[:, 1], times % PIECE_S).clip(max=len(levels) - 1)
    pieces = (
        levels[own] + 0.05 * rng.standard_normal(levels[own].shape, np.float32)
        for own in np.array_split(rows, 10 * hours)
    )
    folder.remove(cells.COARSE)
    for file in cells.coarse_files(pieces, times, grid.cell_s, (CHANNELS, 25), None):
        folder.write(*file)
    coarse, kept = cells.open_coarse(folder), KeptStates.of_run(folder)
    finding.assign(
        folder, coarse, finding.contacts_of(coarse, summary, kept), summary, kept, piece.info
    )
    # The digest of every sample stays the piece's: it is consulted only once a file has changed.
    moved = remembered(folder)[0].moved(day)
    remember(folder, [replace(moved, glimpse=glimpse(day))])
    (root / "built").write_text(str(hours))


def uncache(files):
    for path in files:
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cpu_seconds():
    total = 0.0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


def timed(action, *arguments):
    used, start = cpu_seconds(), time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start, cpu_seconds() - used


def report(what, timings):
    wall, cpu = np.array(timings).T
    slowest = f", slowest of {len(wall)} {wall.max():.2f} s ({cpu.max():.2f} CPU)" * (len(wall) > 1)
    print(f"{what}: {np.median(wall):.2f} s ({np.median(cpu):.2f} CPU){slowest}", flush=True)


def measure(page, url, seconds):
    rng = np.random.default_rng(1)

    def do(script):
        page.evaluate(f"async () => {{ await {script}; await {PAINTED}; }}")
        assert not page.locator("#status.failed").count(), page.inner_text("#status")

    def first_screen():
        page.goto(url)
        page.wait_for_selector("#explorer[data-shown]")
        do("0")

    def turn(start):
        do(f"explorer.lookAt({start + 1})")
        shown = page.evaluate(
            "[explorer.signal.shown.start, explorer.signal.shown.channels.length]"
        )
        assert abs(shown[0] - start) < 1e-6 and shown[1] >= CHANNELS - 8

    def search(length):
        page.fill("#stretch-duration", str(length))
        page.fill("#stretch-start", str(rng.uniform(0, seconds - length)))
        page.locator("#stretch-start").blur()
        do("explorer.signal.loading")
        timing = timed(do, "document.getElementById('similar').onclick()")
        assert page.evaluate("explorer.lists.similar.items.length")
        return timing

    def zooms():
        for span in rng.permutation(np.minimum(SPANS_S * 2, seconds)):
            start = rng.uniform(0, seconds - span)
            yield timed(do, f"explorer.zoom({start}, {start + span})")

    report("from opening the address to the first screen", [timed(first_screen)])
    report("then to the region panel", [timed(page.wait_for_selector, "#explorer[data-ready]")])
    report("a search at once, which may wait for the index", [search(60)])
    report("a search, of 2 s to 20 min", [search(length) for length in (2, 10, 60, 300, 1200)])
    report("10 s of all traces", [timed(turn, at) for at in rng.uniform(0, seconds - 20, 20)])
    report("a zoom, to 1 s up to all", list(zooms()))
    do(f"explorer.zoom(0, {seconds})")
    choose = (
        "((one, value) => (one.value = value, one.onchange()))(document.getElementById('%s'), '%s')"
    )
    for name, value in (("spectrogram-channel", 7), ("colour", "novelty"), ("colour", "band")):
        report(f"choosing the {name} {value}", [timed(do, choose % (name, value))])
    report("a zoom, with one channel's spectrogram", list(zooms()))
    do(f"explorer.zoom(0, {seconds})")
    for name, value in (("montage", "bipolar"), ("highpass", 0.5), ("notch", 60)):
        report(f"choosing the {name} {value}", [timed(do, choose % (name, value))])
    report("10 s of those traces", [timed(turn, at) for at in rng.uniform(0, seconds - 20, 10)])


def main():
    from playwright.sync_api import sync_playwright

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="build the day here, or reuse it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        root = options.keep or Path(scratch)
        root.mkdir(exist_ok=True)
        if not (root / "built").exists():
            build(root, options.hours)
        uncache((root / "files").iterdir())
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1400, "height": 950})
        page.set_default_timeout(120_000)
        command = [sys.executable, "-m", "gpukit", "view", root / "day", "--no-browser"]
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(root / "pyc")}
        subprocess.run([sys.executable, "-c", IMPORTS], env=env, check=True)
        used, start = cpu_seconds(), time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as server:
            try:
                url = server.stdout.readline().strip()
                spent = time.perf_counter() - start, cpu_seconds() - used
                report("from the command to its address", [spent])
                measure(page, url, 3600 * int((root / "built").read_text()))
                status = Path(f"/proc/{server.pid}/status").read_text()
                peak = int(status.partition("VmHWM:")[2].split()[0])
                print(f"the server's peak: {peak / 1e3:.0f} MB")
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
