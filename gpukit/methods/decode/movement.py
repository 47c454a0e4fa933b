"""`gpukit decode --target`: a channel or a table's columns, followed by a Kalman filter."""

import math
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from gpukit.decoding.following import following
from gpukit.decoding.kalman import Movement, decode_movement, interpolated
from gpukit.engine.analysis import Output
from gpukit.engine.budget import Needs
from gpukit.engine.kept import Found
from gpukit.errors import InputError
from gpukit.methods.decode.findings import followed
from gpukit.methods.network.setup import PowerJob, Setup
from gpukit.methods.network.steps import Piece
from gpukit.networks.checks import Floats
from gpukit.networks.contrasts import correlation
from gpukit.recording import Recording, read
from gpukit.recording.series import read_series
from gpukit.store.records import Record, digest

# The features are held whole, and copied for each fold.
MOST_VALUES = 20_000_000
_FEWEST_STEPS = 50
_READ_SAMPLES = 2**20


@dataclass(frozen=True)
class Target:
    """Named `values` (n, d) at ascending `times`; NaN where they are unknown."""

    names: list[str]
    times: Floats
    values: Floats
    is_channel: bool

    @classmethod
    def open(cls, asked: str | os.PathLike[str], inputs: object, options: Record) -> "Target":
        path = Path(asked).expanduser()
        if path.is_file() or path.suffix.lower() in (".csv", ".tsv", ".txt"):
            return cls(*read_series(path), is_channel=False)
        own = {**options, "channels": [str(asked)], "exclude": [], "reference": "none"}
        try:
            recording = read(inputs, **own)
        except InputError as error:
            raise InputError(str(error).replace("--channels", "--target")) from error
        return cls(recording.channels, *_thinned(recording), is_channel=True)

    def digest(self) -> str:
        from xxhash import xxh3_128

        return digest(
            self.names, xxh3_128(self.times.tobytes() + self.values.tobytes()).hexdigest()
        )


def _thinned(recording: Recording) -> tuple[Floats, Floats]:
    """The samples as means over runs of about 5 ms, or of as many as it takes to fit in memory."""
    size = max(round(recording.sfreq / 200), math.ceil(recording.n_samples / 4e6), 1)
    times, values = [], []
    for segment in recording.segments:
        for first in range(segment.first, segment.stop, size * (_READ_SAMPLES // size)):
            count = min(_READ_SAMPLES // size, (segment.stop - first) // size)
            block = recording.read(first, first + count * size)
            values.append(block.reshape(len(block), count, size).mean(axis=2, dtype=np.float64).T)
            starts = recording.times(first + size * np.arange(count))
            times.append(starts + (size - 1) / 2 / recording.sfreq)
    return np.concatenate(times), np.concatenate(values)


def movement_needs(setup: Setup, target: Target) -> Needs:
    steps, n, d = setup.steps, len(setup.steps.recording.channels), len(target.names)
    each = setup.reading_bytes(min(steps.per_piece, len(steps)), len(steps))
    shared = 8 * len(steps) * (5 * n + 10 * d + d * d + 8) + 48 * n * n + 2 * target.values.nbytes
    disk = len(steps) * (16 + 24 * d)
    return Needs(shared, each, disk, 2 * disk + 8 * len(steps) * n)


def _power(job: PowerJob, piece: Piece, _: object) -> Found:
    return {"power": job.setup.steps.power(*piece)}


def put_movement(output: Output, setup: Setup, target: Target, shuffle: bool) -> None:
    steps, band = setup.steps, setup.steps.band
    parts = setup.each_piece(output, "Measuring band power", _power)
    features = np.concatenate([part["power"] for part in parts])
    times = np.concatenate([steps.times(*piece) for piece in steps.pieces()]) + band.window / 2
    values = interpolated(target.times, target.values, times)
    kept = np.flatnonzero(np.isfinite(features).all(axis=1) & np.isfinite(values).all(axis=1))
    if len(kept) < _FEWEST_STEPS:
        raise InputError(
            f"Only {len(kept)} steps of {steps.name}, from {times[0]:g} to {times[-1]:g} s, have "
            f"both a target and every channel. The target spans {target.times[0]:g} to "
            f"{target.times[-1]:g} s."
        )
    if len(kept) < 0.95 * len(times):
        output.warn(
            f"{len(times) - len(kept):,} of {len(times):,} steps are left out: a channel is "
            "masked, or the target is unknown."
        )
    times, features, values = times[kept], features[kept], values[kept]
    if still := [name for name, v in zip(target.names, values.T, strict=True) if not np.ptp(v)]:
        raise InputError(f"The target {still[0]!r} never changes, so there is nothing to decode.")
    if shuffle:
        shift = np.random.default_rng(setup.seed).integers(len(kept) // 4, 3 * len(kept) // 4)
        values = np.roll(values, shift, axis=0)
        output.warn("The target is shifted in time, so the result should be at chance.")

    # Five runs of equal length are the folds; a gap in the data restarts the filter too.
    runs = np.cumsum(np.diff(kept, prepend=-1) > 1) + np.searchsorted(steps.bounds, kept, "right")
    decode = partial(decode_movement, gap=math.ceil(band.width / band.hop), whole_trials=False)
    found = Movement(
        **output.step("Decoding the target", lambda _: vars(decode(features, values, runs)))
    )
    output.attrs["targets"] = target.names
    output.put("time", "step", times, "seconds, at the window's end")
    output.put("actual", "step target", values)
    output.put("estimate", "step target", found.estimates, "held out")
    output.put("estimate_sd", "step target", found.sd)
    output.put("fold", "step", found.fold)
    output.put("r", "target", found.r, "Pearson's, over all folds")
    by_fold = [
        correlation(found.estimates[found.fold == f], values[found.fold == f]) for f in range(5)
    ]
    output.put("fold_r", "fold_number target", by_fold)
    tested = following(features, values, found.estimates, setup.seed)
    output.claim("movement", *followed(target.names, tested))
    output.note(
        movement={"r": dict(zip(target.names, np.nan_to_num(found.r).tolist(), strict=True))}
    )
