"""The data and scripts of the linked map, timeline and region panel."""

import base64
import io
import re
from datetime import datetime
from importlib.resources import files
from itertools import takewhile

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from gpukit.methods.statemap.page.figures import StoredRun
from gpukit.methods.statemap.page.prose import describe_region
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots.maps import footprint, middles, painted
from gpukit.plots.sequences import event_rows
from gpukit.plots.style import band_ticks, region_colours
from gpukit.regions.profiles import mean_present
from gpukit.report.page import Markup, data_url, render
from gpukit.wording import counted, duration, number

#: Where the templates of this page are.
PACKAGE = "gpukit.methods.statemap.page"
_PICKER_PIXELS = 256
_MOST_EVENTS = 20_000
_MOST_LABEL_LETTERS = 60
_MOST_PROFILE_VALUES = 400_000
_LEADS = 10


def scripts(run: StoredRun) -> Markup:
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return render("scripts.html", PACKAGE, data=_data(run), plotly=plotly)


def _packed(values: ArrayLike, dtype: str) -> dict[str, str]:
    """An array that the page unpacks into a typed array."""
    kind = np.dtype(dtype).newbyteorder("<")
    text = base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()
    return {"type": f"{kind.name.capitalize()}Array", "packed": text}


def _data(run: StoredRun) -> dict[str, object]:
    s, colours = run.summary, region_colours(run.watershed)
    return {
        "start": s.span[0],
        "end": s.span[1],
        "first": run.commonest,
        "masked": bool(s.frames_in.sum() < s.n_frames),
        "channels": s.channels,
        "freqs": s.freqs,
        "bandTicks": s.freqs and band_ticks(s.freqs),
        "anatomy": s.anatomy,
        "positions": _flattened(s.positions),
        "clocks": [
            [start, clock and _seconds_of_day(datetime.fromisoformat(clock))]
            for start, clock in zip(s.parts[:, 0], s.clocks, strict=True)
        ],
        "map": _map(run, colours),
        "track": _track(run),
        "events": _events(s),
        "profiles": _profiles(s),
        "regions": [_region(run, row, colour) for row, colour in enumerate(colours)],
    }


def _seconds_of_day(clock: datetime) -> float:
    """The page is passed around, so it never holds a date."""
    return clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6


def _flattened(positions: NDArray[np.floating]) -> list[list[float] | None]:
    """Positions without the axis along which they spread least."""
    known = np.isfinite(positions).all(axis=1)
    if known.any():
        positions = np.delete(positions, 2 - positions[known].std(axis=0)[::-1].argmin(), axis=1)
    return [place.tolist() if ok else None for place, ok in zip(positions, known, strict=True)]


def _map(run: StoredRun, colours: list[str]) -> dict[str, object]:
    labels, image = footprint(run.watershed), painted(run.watershed, colours)
    image[1:][labels[1:] != labels[:-1]] = image[:, 1:][labels[:, 1:] != labels[:, :-1]] = 255
    png = io.BytesIO()
    Image.fromarray(image.swapaxes(0, 1)[::-1]).save(png, "png")
    size = min(len(labels), _PICKER_PIXELS)
    centres = ((np.arange(size) + 0.5) * len(labels) / size).astype(int)
    return {
        "extent": run.watershed.grid.extent,
        "size": size,
        "middles": middles(run.watershed).tolist(),
        "labels": _packed(labels[np.ix_(centres, centres)], "uint16"),
        "image": data_url(png.getvalue()),
    }


def _track(run: StoredRun) -> dict[str, object]:
    s, grid = run.summary, run.watershed.grid
    tick = (s.span[1] - s.span[0]) / (2**32 - 1)
    places = np.nan_to_num((s.track_place - grid.low) / (grid.step * grid.size)).clip(0, 1)
    step = s.stride / s.frame_rate
    return {
        "tick": tick,
        "step": step,
        "time": _packed(((s.track_time - s.span[0]) / tick).round(), "uint32"),
        "region": _packed(s.track_region, "uint16"),
        "x": _packed((places[:, 0] * 65535).round(), "uint16"),
        "y": _packed((places[:, 1] * 65535).round(), "uint16"),
        "note": f"One frame in {s.stride:,} is drawn, every {duration(step)}." * (s.stride > 1),
    }


def _events(s: Summary) -> dict[str, object]:
    """Bars above the timeline: a row for each of the commonest labels, and one for the files."""
    codes = s.events[:, 2].astype(int)
    rows, row_of = event_rows([s.event_labels[code] for code in codes])
    # Too many events are thinned, the common ones first: a lone seizure must stay.
    order = np.argsort(np.bincount(codes)[codes], kind="stable")
    kept, rest = order[: _MOST_EVENTS // 2], order[_MOST_EVENTS // 2 :]
    every = max(-(-len(rest) // (_MOST_EVENTS // 2)), 1)
    bars = [
        (s.events[n, 0], s.events[n, 1], row_of[n], s.event_labels[codes[n]])
        for n in np.sort(np.concatenate([kept, rest[::every]]))
    ]
    if len(s.sources) > 1:
        bars += [(start, length, len(rows), s.sources[int(n)]) for start, length, n, _ in s.parts]
        rows.append("files")
    labels = {label: n for n, label in enumerate(dict.fromkeys(bar[3] for bar in bars))}
    short = _distinct_parts(s.sources)
    return {
        "rows": rows,
        "note": f"Of the commonest events, one in {every} is drawn." * (every > 1),
        "labels": [label[:_MOST_LABEL_LETTERS] for label in labels],
        "short": [short.get(label, label)[:_MOST_LABEL_LETTERS] for label in labels],
        "onset": _packed([bar[0] for bar in bars], "float64"),
        "duration": _packed([bar[1] for bar in bars], "float32"),
        "kind": _packed([bar[2] for bar in bars], "uint8"),
        "label": _packed([labels[bar[3]] for bar in bars], "uint32"),
    }


def _distinct_parts(names: list[str]) -> dict[str, str]:
    """Each name without the words and numbers that begin or end them all."""
    words = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]

    def shared(way: int) -> int:
        columns = zip(*(own[::way] for own in words), strict=False)
        return len(list(takewhile(lambda column: len(set(column)) == 1, columns)))

    head, tail = shared(1), shared(-1)
    return {n: "".join(w[head : len(w) - tail]) or n for n, w in zip(names, words, strict=True)}


def _profiles(s: Summary) -> dict[str, object]:
    """The baseline and then each region's profile, as steps of log₂ amplitude; 0 is missing."""
    values = np.concatenate([s.baseline[None], s.profiles]).astype(np.float64)
    if not s.freqs:
        # A user's features may have any sign and scale.
        return {"values": _packed(values, "float32")}
    values = np.log2(values, out=np.full(values.shape, np.nan), where=values > 0)
    known = np.isfinite(values)
    low, high = (values[known].min(), values[known].max()) if known.any() else (0, 0)
    dtype = "uint16" if values.size < _MOST_PROFILE_VALUES else "uint8"
    step = (high - low) / (np.iinfo(dtype).max - 1) or 1.0
    codes = np.where(known, 1 + ((values - low) / step).round(), 0)
    return {"values": _packed(codes, dtype), "low": low, "step": step}


def _region(run: StoredRun, row: int, colour: str) -> dict[str, object]:
    s = run.summary
    exits = s.next_region[row]
    leads = np.argsort(-exits, kind="stable")[: min(_LEADS, np.count_nonzero(exits))]
    visits = np.flatnonzero(s.typical[:, 0] == row + 1)
    drawn = [n for n in visits if n in s.excerpt_of]
    return {
        "colour": colour,
        "facts": describe_region(s, row),
        "sampled": int(s.sampled_in[row]),
        "leads": [[int(n) + 1, float(exits[n])] for n in leads],
        "traced": s.traced[row].tolist(),
        "visits": [_visit(s, int(n)) for n in drawn or visits[:1]],
    }


def _visit(s: Summary, n: int) -> dict[str, object]:
    time, frames = float(s.typical_time[n]), int(s.typical[n, 2])
    start, _, source, offset = s.parts[s.part_at(np.array(time))]
    text = (
        f"This visit lasts {duration(frames / s.frame_rate)} ({counted(frames, 'frame')}), "
        f"{number(offset + time - start)} s into {s.sources[int(source)]}"
    )
    clock = s.clock_at(time)
    visit: dict[str, object] = {
        "time": time,
        "duration": frames / s.frame_rate,
        "text": f"{text}, at {clock:%H:%M:%S} by its clock." if clock else f"{text}.",
    }
    for excerpt in np.flatnonzero(s.excerpt_of == n):
        signal = s.excerpts[excerpt] - mean_present(s.excerpts[excerpt], axis=1)[:, None]
        known = np.isfinite(signal)
        scales = np.abs(signal).max(axis=1, where=known, initial=1e-30) / 127
        visit["traces"] = {
            "values": _packed(np.where(known, (signal / scales[:, None]).round(), -128), "int8"),
            "scales": scales.tolist(),
            "spacing": float(f"{127 * (np.median(scales) + scales.max()) / 1.5:.2g}"),
            "start": s.excerpt_axis[excerpt, 0] - time,
            "step": s.excerpt_axis[excerpt, 1],
        }
    return visit
