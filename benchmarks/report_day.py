"""Time the summary and the page for a day at the thesis shape.

    python -m benchmarks.report_day [--hours 24]

The stores are written from made-up labels that change every 10 frames on average. Each step runs in
a process of its own, so that its time includes its imports and its peak memory is its own.
"""

import argparse
import multiprocessing
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import gpukit

CHANNELS, SFREQ, REGIONS, DWELL = 104, 500, 60, 10


def recording_of(n_frames):
    """Noise, with each channel a shifted view of one buffer."""
    noise = np.random.default_rng(0).standard_normal(n_frames + 1000 * CHANNELS, np.float32)
    return gpukit.read(sliding_window_view(noise, n_frames)[::1000][:CHANNELS], SFREQ)


def write(folder, n_frames):
    from tests.report.handmade import wandering, watershed_of, write_run

    labels, shed = wandering(n_frames, REGIONS, DWELL), watershed_of(REGIONS, 512)
    options = {"chunk": 30_000, "freqs": np.geomspace(1, 250, 25).tolist(), "size": 12_000}
    write_run(folder, labels, shed, recording_of(n_frames), **options)


def peak_mb():
    """The peak resident memory of this process, on Linux."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def summary(folder, n_frames):
    recording = recording_of(n_frames)
    start = time.perf_counter()
    from gpukit.methods.statemap.summary import summarise

    summarise(folder, recording)
    seconds = time.perf_counter() - start
    return f"summary: {seconds:.1f} s, {peak_mb() - 4e-6 * n_frames:.0f} MB beside the signal"


def report(folder, n_frames):
    start = time.perf_counter()
    from gpukit.methods.statemap.page.sections import write_report

    size = write_report(folder).stat().st_size / 1e6
    return f"report: {time.perf_counter() - start:.1f} s, {peak_mb():.0f} MB; page {size:.1f} MB"


def browser(folder, n_frames):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("#explorer[data-ready]")
        ready = time.perf_counter()
        page.select_option("#region", "7")
        page.evaluate("new Promise(requestAnimationFrame)")
        chosen = time.perf_counter()
    return f"browser: usable in {ready - start:.1f} s; another region in {chosen - ready:.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=24)
    options = parser.parse_args()
    steps = [write, summary, report] + [browser] * bool(shutil.which("chromium"))
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        for step in steps:
            with ProcessPoolExecutor(1, context) as pool:
                line = pool.submit(step, Path(folder), round(options.hours * 3600 * SFREQ)).result()
            if line:
                print(line, flush=True)


if __name__ == "__main__":
    main()
