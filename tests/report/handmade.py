"""Run folders written from given labels, so that what a report should say is known exactly."""

import datetime
import itertools

import numpy as np

import gpukit
from gpukit.dynamics import speed
from gpukit.methods.statemap import maps
from gpukit.methods.statemap.results import RESULT, Chunks
from gpukit.regions import Grid, cut, histogram
from gpukit.store.arrays import Variable, array_files, group_file
from gpukit.store.folder import Folder

FREQS = [2.0, 5.0, 12.0, 30.0]
MARKUP, FORMULA = "</script><b>x", "=1+1"
START = datetime.datetime(2019, 3, 7, 22, 30)


def watershed_of(n_regions, size=96):
    """Peaks on a sunflower's spiral."""
    n = np.arange(n_regions)
    points = 10 * np.sqrt(n)[:, None] * np.column_stack([np.cos(2.4 * n), np.sin(2.4 * n)])
    grid = Grid.around(np.concatenate([points - 9, points + 9]), size)
    shed = cut(histogram(points, grid), grid, sigma=3)
    assert shed.n_regions == n_regions
    return shed


def write_run(where, labels, shed, recording=None, *, chunk=700, freqs=FREQS, size=600, **record):
    """Stores with one frame a sample of `recording`, or with three features and no rate.

    In the sample of amplitudes, region r triples channel r − 1 (wrapping round) in the last band.
    """
    folder, rng = Folder(where), np.random.default_rng(0)
    channels, rate = (recording.channels, recording.sfreq) if recording else (list("abc"), 1.0)
    freqs = list(freqs) if recording else []
    shape = len(channels), len(freqs) or 1
    chunks = Chunks(len(labels), min(chunk, len(labels)), shape)
    firsts = [segment.first for segment in recording.segments] if recording else [0]
    peaks = np.concatenate([[[np.nan] * 2], shed.peaks]).astype(np.float32)
    for index in range(len(chunks)):
        frames = np.arange(*chunks.span(index))
        places = peaks[labels[frames]] + rng.standard_normal((len(frames), 2), np.float32)
        segment = np.searchsorted(firsts, frames, side="right") - 1
        values = {
            "time": recording.times(frames) if recording else frames,
            "source": recording.source_of(frames) if recording else 0 * frames,
            "segment": segment,
            "region": labels[frames],
            "embedding": places,
            "speed": speed(places, rate, segment),
            "novelty": places[:, 0] ** 2,
        }
        for file in chunks.files(index, **values):
            folder.write(*file)

    sampled = np.unique(np.linspace(0, len(labels) - 1, size).astype(np.int64))
    amplitude = np.ones((len(sampled), *shape), np.float32)
    amplitude[np.arange(len(sampled)), (labels[sampled].astype(int) - 1) % shape[0], -1] = 3
    amplitude[labels[sampled] == 0] = np.nan
    sources = list(recording.sources) if recording else ["features"]
    root = {"sources": sources, "frame_rate": rate, "timed": recording is not None}
    shed_files, facts = maps.watershed_files(shed)
    header = {"format": maps.FORMAT, "format_version": maps.FORMAT_VERSION, "grid": facts["grid"]}
    dims = ("sample", "channel", "freq")
    for file in itertools.chain(
        (chunks.variable(name).metadata() for name in values),
        array_files(f"{RESULT}/sample", frame=(dims[:1], sampled)),
        Variable(f"{RESULT}/sample/amplitude", dims, amplitude.shape, "float32", 9).files(
            amplitude
        ),
        [group_file(RESULT, root | {"channels": channels, "freqs": freqs})],
        shed_files,
        [group_file(maps.MAP, header | {"used": {"sigma": shed.sigma}})],
    ):
        folder.write(*file)
    settings = {"preset": "published", "line_freq": 50.0, "train_size": 1234, "perplexity": 17.0}
    defaults = {
        "settings": settings | {"sigma": shed.sigma, "seed": 5, "metric": "kl"},
        "map": {"fitted": True},
        "inputs": {"sfreq": rate, "excluded": {}},
        "audit": {"exact": True},
    }
    folder.write_json("run.json", defaults | record)
    return folder


def wandering(n_frames, n_regions, dwell=20, seed=0):
    """Labels that stay about `dwell` frames, and then move to a region of a near number."""
    rng = np.random.default_rng(seed)
    n_visits = 2 * n_frames // dwell + 10
    states = (np.cumsum(rng.choice([-2, -1, 1, 3], n_visits)) % n_regions + 1).astype(np.uint16)
    return np.repeat(states, rng.geometric(1 / dwell, n_visits))[:n_frames]


def awkward_run(where):
    """Six regions over three EDF files of 20 s at 100 Hz: two abut, and one follows a 60 s gap.

    A channel and two events have names that are markup or formulas, and 2 s are masked.
    """
    import edfio

    rng, paths = np.random.default_rng(0), []
    for n, second in enumerate((0, 20, 100)):
        signals = [
            edfio.EdfSignal(rng.normal(0, 30, 2000), 100, label=name, physical_dimension="uV")
            for name in (MARKUP, FORMULA, "C3", "C4")
        ]
        edf = edfio.Edf(
            signals,
            patient=edfio.Patient(name="Secret_Name"),
            recording=edfio.Recording(startdate=START.date()),
            starttime=(START + datetime.timedelta(seconds=second)).time(),
            annotations=[edfio.EdfAnnotation(3, 2, MARKUP), edfio.EdfAnnotation(9, 0, FORMULA)],
        )
        paths.append(where / f"sub-01_run-{n}_eeg.edf")
        edf.write(paths[-1])
    recording = gpukit.read(paths)
    labels = wandering(6000, 6)
    labels[1000:1200], labels[1990:2010], labels[3990:4010] = 0, 2, 3
    audit = {"exact": False, "frames_audited": 64, "affinity_kept": 0.95, "same_place": 0.75}
    folder = write_run(
        where / "run",
        labels,
        watershed_of(6),
        recording,
        masked_s={"flat": 1.5, "annotated": 0.5, "clipped": 0, "kept_clipped": 0.25},
        inputs={"sfreq": 100.0, "excluded": {"<i>ECG": "not neural"}},
        audit=audit,
        warnings=["A <u>warning</u> of the run."],
    )
    return folder, labels, recording


def visits_by_hand(labels, recording):
    """Region, onset and duration of each valid visit."""
    found = []
    for segment in recording.segments:
        at = 0
        for label, run in itertools.groupby(labels[segment.first : segment.stop]):
            length = len(list(run))
            found.append((label, segment.start + at / recording.sfreq, length / recording.sfreq))
            at += length
    return np.array([visit for visit in found if visit[0]])
