"""The data and scripts of the linked map, timeline and region panel: the explorer."""

import base64
import io
import re
from importlib.resources import files
from itertools import takewhile

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from gpukit.methods.statemap.page.colouring import by_state, colouring, offered
from gpukit.methods.statemap.page.figures import StoredRun
from gpukit.methods.statemap.page.prose import describe_region
from gpukit.methods.statemap.states.days import Days
from gpukit.methods.statemap.states.describing import describe_cause
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots.frames import Colouring
from gpukit.plots.maps import footprint, middles, painted
from gpukit.plots.sequences import event_rows
from gpukit.plots.style import band_ticks, region_colours
from gpukit.regions.profiles import mean_present
from gpukit.report.page import Markup, data_url, render
from gpukit.store.records import Record
from gpukit.wording import counted, duration, number

#: Where the templates of this page are.
PACKAGE = "gpukit.methods.statemap.page"
_PICKER_PIXELS = 256
_MOST_EVENTS = 20_000
_MOST_LABEL_LETTERS = 60
_MOST_PROFILE_VALUES = 400_000
_LEADS = 10
_WIDEST_RATIO = 4


def scripts(run: StoredRun) -> Markup:
    """For a page on disk, which holds all that it will ever show."""
    data = page_data(run, run.states)
    if folder := run.folder:
        data["colourings"] = {
            by: colours(colouring(folder, run.summary, by)) for by in data["ways"]
        }
    return render("scripts.html", PACKAGE, data=data, more="", plotly=plotly_source())


def plotly_source() -> str:
    return (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def packed(values: ArrayLike, dtype: str) -> dict[str, str]:
    """An array that the page unpacks into a typed array."""
    kind = np.dtype(dtype).newbyteorder("<")
    text = base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()
    return {"type": f"{kind.name.capitalize()}Array", "packed": text}


def page_data(run: StoredRun, states: RunStates | None) -> Record:
    """All but the `colourings`, which a server sends when they are asked for."""
    s, inks, days = run.summary, region_colours(run.watershed), Days.of(run.summary)
    return {
        "start": s.span[0],
        "end": s.span[1],
        "timed": s.timed,
        "first": run.commonest,
        "masked": bool(s.frames_in.sum() < s.n_frames),
        "channels": s.channels,
        "freqs": s.freqs,
        "bandTicks": s.freqs and band_ticks(s.freqs),
        "anatomy": s.anatomy,
        "positions": _flattened(s.positions),
        # The page is passed around, so it holds times of day and never a date.
        "dayBegins": days.begins,
        "parts": np.column_stack([s.parts[:, :2], days.shifts]).tolist(),
        "map": _map(run, inks),
        "track": _track(run),
        "events": _events(s),
        "profiles": _profiles(s),
        "regions": [_region(run, row, colour) for row, colour in enumerate(inks)],
        "ways": offered(s) if run.folder else [],
        "colourings": {},
        "states": states and named_states(states, s),
        "spectrogram": _spectrogram(states) if states and s.freqs else None,
        "faults": states.contacts.listed(s.channels) if states else [],
        "unusual": _unusual(run, states),
    }


def colours(found: Colouring) -> Record:
    kind = "uint8" if len(found.colours) < 256 else "uint16"
    return vars(found) | {"codes": packed(found.codes, kind)}


def named_states(states: RunStates, s: Summary) -> Record:
    """All that a change of names changes."""
    bouts, naming = states.bouts(), states.naming
    found = np.arange(1, len(naming.names) + 1)
    cells = np.bincount(states.found, minlength=len(found) + 1)[1:]
    return {
        "colouring": colours(by_state(states, s)),
        "names": naming.names,
        "merged": naming.merge(found).tolist(),
        "shares": (cells / max(cells.sum(), 1)).tolist(),
        "start": packed(bouts["start"], "float64"),
        "duration": packed(bouts["duration"], "float32"),
        "state": packed(bouts["state"], "uint16"),
    }


def spectrogram(limits: NDArray[np.floating], levels: NDArray[np.floating]) -> Record:
    """Bins with their `limits` (n, 2) in seconds, and `levels` (n, n_bands) over the usual ones."""
    codes = np.nan_to_num(128 + 127 * (levels / np.log(_WIDEST_RATIO)).clip(-1, 1)).round()
    return {
        "limits": packed(limits, "float64"),
        "codes": packed(codes, "uint8"),
        "ratio": _WIDEST_RATIO,
    }


def _spectrogram(states: RunStates) -> Record:
    return spectrogram(states.array("bin_limits"), states.array("spectrogram"))


def _unusual(run: StoredRun, states: RunStates | None) -> list[Record]:
    """The ranked stretches. A run without states has only the novel ones, the longest first."""
    if states:
        told = ((one, "; ".join(map(describe_cause, one["causes"]))) for one in states.unusual())
        return [{"start": s["start"], "duration": s["duration"], "text": text} for s, text in told]
    record = (run.folder and run.folder.find_json("run.json")) or {}
    novel = sorted(record.get("novel", {}).get("stretches", ()), key=lambda one: -one[1])
    return [{"start": start, "duration": length, "text": "novel"} for start, length in novel]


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
        "labels": packed(labels[np.ix_(centres, centres)], "uint16"),
        "image": data_url(png.getvalue()),
    }


def _track(run: StoredRun) -> Record:
    s = run.summary
    track = frames(run, s.track_time, s.track_region, s.track_place, s.stride)
    every = f"One frame in {s.stride:,} is drawn, every {duration(track['step'])}."
    return track | {"note": every * (s.stride > 1)}


def frames(run: StoredRun, time: NDArray, region: NDArray, place: NDArray, stride: int) -> Record:
    """Every `stride`-th frame of a stretch, with its place as a share of the map's side."""
    grid, tick = run.watershed.grid, (time[-1] - time[0]) / (2**32 - 1) or 1.0
    places = np.nan_to_num((place - grid.low) / (grid.step * grid.size)).clip(0, 1)
    return {
        "first": float(time[0]),
        "tick": float(tick),
        "step": stride / run.summary.frame_rate,
        "ticks": packed(((time - time[0]) / tick).round(), "uint32"),
        "region": packed(region, "uint16"),
        "x": packed((places[:, 0] * 65535).round(), "uint16"),
        "y": packed((places[:, 1] * 65535).round(), "uint16"),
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
        "onset": packed([bar[0] for bar in bars], "float64"),
        "duration": packed([bar[1] for bar in bars], "float32"),
        "kind": packed([bar[2] for bar in bars], "uint8"),
        "label": packed([labels[bar[3]] for bar in bars], "uint32"),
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
        return {"values": packed(values, "float32")}
    values = np.log2(values, out=np.full(values.shape, np.nan), where=values > 0)
    known = np.isfinite(values)
    low, high = (values[known].min(), values[known].max()) if known.any() else (0, 0)
    dtype = "uint16" if values.size < _MOST_PROFILE_VALUES else "uint8"
    step = (high - low) / (np.iinfo(dtype).max - 1) or 1.0
    codes = np.where(known, 1 + ((values - low) / step).round(), 0)
    return {"values": packed(codes, dtype), "low": low, "step": step}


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
            "values": packed(np.where(known, (signal / scales[:, None]).round(), -128), "int8"),
            "scales": scales.tolist(),
            "spacing": float(f"{127 * (np.median(scales) + scales.max()) / 1.5:.2g}"),
            "start": s.excerpt_axis[excerpt, 0] - time,
            "step": s.excerpt_axis[excerpt, 1],
        }
    return visit
