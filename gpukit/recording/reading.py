"""`read`: from the user's inputs and options to a `Recording`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from gpukit.errors import InputError
from gpukit.progress import printable
from gpukit.recording import annotate
from gpukit.recording.bids import subjects_of
from gpukit.recording.choice import Choice, choose, warnings_about
from gpukit.recording.discover import Opened, open_inputs
from gpukit.recording.exclusions import Cause, Exclusion
from gpukit.recording.holes import with_channel_marks
from gpukit.recording.montage import Lead, bipolar_leads
from gpukit.recording.names import contact, listing
from gpukit.recording.options import OPTIONS, File, ReadOptions
from gpukit.recording.plausible import implausible_amplitudes
from gpukit.recording.privacy import numbered
from gpukit.recording.recording import Recording
from gpukit.recording.selection import Names
from gpukit.recording.source import InputFile
from gpukit.recording.timeline import doubts_about_order, in_order

# A map can only have such a channel because its maker asked for it.
_KEPT_IF_ASKED = (Cause.NOT_NEURAL, Cause.SLEEP_SENSOR, Cause.TOO_SLOW)
_UNPAIRED = Exclusion(Cause.UNWANTED, "no neighbour for a bipolar pair")


def read(
    inputs: object,
    sfreq: float | None = None,
    *,
    channels: Names = None,
    exclude: Names = None,
    reference: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    electrodes: File | None = None,
    events: File | Iterable[File] | None = None,
    variable: str | None = None,
    layout: str | None = None,
    anonymize: bool | None = None,
) -> Recording:
    """Open files, folders, patterns, arrays or MNE objects as one lazy recording.

    Parameters
    ----------
    inputs : path, array (channels, samples), MNE Raw or Epochs, a list of those, or Recording
        A `Recording` is returned as it is, or chosen from anew if options are given.
    sfreq : float, optional
        Samples a second, for inputs that state none.
    channels, exclude : str or list of str, optional
        Keep just these channels, whatever they carry; leave these out. Names, or patterns
        such as ``"A*"``. By default, channels that are not neural, are dead, copy another
        or carry stimulation are left out.
    reference : {"average", "bipolar", "none"}, optional
        Subtract the channels' mean, or the next contact on the shaft. By default, nothing.
    start, stop : float, optional
        Seconds from the first sample, gaps included. The part that is kept keeps its times.
    electrodes : path, optional
        A table of contacts' names with x, y and z, or anatomy.
    events : path or list of paths, optional
        Tables of events, or hypnograms.
    variable : str, optional
        Which array of a MAT, HDF5, NWB, npz or zarr file is the signal.
    layout : {"channels-first", "samples-first"}, optional
        Which way round a bare matrix lies. By default its longer axis is time.
    anonymize : bool, optional
        Drop dates, file names and free-text annotations.

    Returns
    -------
    Recording
        In microvolts, at one rate. An array that states no unit is taken to be microvolts.

    Raises
    ------
    InputError
        Naming the file and the cause, if an input cannot be used.

    Examples
    --------
    >>> signal = np.random.default_rng(0).normal(0, 50, (3, 1000))
    >>> signal[2] = 0
    >>> recording = gpukit.read(signal, sfreq=250)
    >>> recording.channels, recording.excluded
    (['ch1', 'ch2'], {'ch3': 'dead: flat'})
    """
    given = {key: value for key, value in locals().items() if key in OPTIONS and value is not None}
    if isinstance(inputs, Recording):
        return inputs._reread(given) if given else inputs
    options = ReadOptions(**given)
    return _assemble(open_inputs(inputs, options.hints), options, {})


def keeping_sensors(recording: Recording, channels: Sequence[str]) -> Recording:
    """The recording with those sleep-lab sensors that are among `channels`, or in a pair there."""
    pairs = [f"-{name}-" for name in channels]
    spared = frozenset(
        name
        for name in recording.excluded_as(Cause.SLEEP_SENSOR)
        if name in channels or any(f"-{contact(name)}-" in pair for pair in pairs)
    )
    return recording._reread({"_spared": spared}) if spared else recording


def _assemble(opened: Opened, options: ReadOptions, changes: dict[str, Any]) -> Recording:
    options = replace(options, **changes)
    sources, starts = in_order(opened.sources)
    warnings = _warnings_about_inputs(opened, options)
    named = _named(sources, options.anonymize)
    renamed = {id(old): new for old, new in zip(sources, named, strict=True)}
    warnings += doubts_about_order([renamed[id(source)] for source in opened.sources])
    sources = named
    choice = choose(sources, starts, options)
    line, track = choice.line, choice.track
    warnings += _warnings_about_files(sources) + line.warnings + warnings_about(choice, sources)
    warnings += implausible_amplitudes(track, {c: choice.roster.channels[c] for c in choice.kept})
    reference, derivation = _reference(sources, options.reference)
    leads, spares, reasons = _leads(choice, derivation, sources[0].name, warnings)
    events = annotate.gather_events(sources, line, opened, options.event_files, warnings)
    events = annotate.during(events, track.pieces[0].time, track.pieces[-1].end)
    track = with_channel_marks(track, events, choice.roster.names, line.origins, warnings)
    table = Path(options.electrodes).expanduser() if options.electrodes else None
    contacts = annotate.gather_electrodes(sources, choice.roster.names, table, warnings)
    hidden = options.anonymize
    return Recording(
        warnings=tuple(dict.fromkeys(map(printable, warnings))),
        sources=tuple(source.name for source in sources),
        files=() if hidden else tuple(source.path for source in sources if source.path),
        reference=reference,
        events=tuple(annotate.without_free_text(events) if hidden else events),
        start_time=None if hidden else sources[0].start_time,
        bad_spans=annotate.bad_spans(events, track),
        anonymized=hidden,
        _exclusions={choice.roster.channels[column].name: why for column, why in reasons.items()},
        _track=track,
        _leads=tuple(leads),
        _spares=tuple(spares),
        _derivation=derivation,
        _contacts=contacts,
        _opened=opened,
        _options=options,
        _reread=partial(_assemble, opened, options),
    )


def _named(sources: Sequence[InputFile], anonymize: bool) -> list[InputFile]:
    """Number the files if anonymizing; else add the folder to names that occur twice."""
    if anonymize:
        return [replace(s, name=n) for s, n in zip(sources, numbered(len(sources)), strict=True)]
    counts = Counter(source.name for source in sources)
    return [
        replace(source, name=printable(f"{source.path.parent.name}/{source.name}"))
        if counts[source.name] > 1 and source.path
        else replace(source, name=printable(source.name))
        for source in sources
    ]


def _warnings_about_inputs(opened: Opened, options: ReadOptions) -> list[str]:
    def told(names: list[str]) -> str:
        return f"{len(names)} file(s)" if options.anonymize else listing(names, 4)

    warnings = []
    tables = [options.electrodes, *options.event_files]
    given = {Path(table).name for table in tables if table}
    if unused := [name for name in opened.passed_over if name not in given]:
        warnings.append(f"Not read, being no recording: {told(unused)}.")
    for kind in dict.fromkeys(refusal.kind for refusal in opened.unread):
        names = [refusal.name for refusal in opened.unread if refusal.kind == kind]
        warnings.append(
            f"Recordings are left out, being in a format that gpukit does not read ({kind}): "
            f"{told(names)}. Export them as EDF."
        )
    if opened.doubles:
        warnings.append(f"Given twice, and read once: {told(opened.doubles)}.")
    if len(subjects := subjects_of([source.name for source in opened.sources])) > 1:
        warnings.append(
            f"The files are of {len(subjects)} subjects, and are read as one recording. "
            "For a run of each, use gpukit cohort."
        )
    rates = [{channel.sfreq for channel in source.channels} for source in opened.sources]
    if options.sfreq and (
        others := [
            s.name for s, own in zip(opened.sources, rates, strict=True) if options.sfreq not in own
        ]
    ):
        warnings.append(f"--sfreq is ignored for files that state their rate: {told(others)}.")
    return warnings


def _warnings_about_files(sources: Sequence[InputFile]) -> list[str]:
    files: dict[str, list[str]] = {}
    for source in sources:
        for warning in dict.fromkeys(source.warnings):
            files.setdefault(warning, []).append(source.name)
    return [f"{listing(names, 3)}: {warning}" for warning, names in files.items()]


def _reference(sources: Sequence[InputFile], asked: str | None) -> tuple[str | None, str | None]:
    """The recording's reference, and the one that has yet to be applied to get it."""
    asked = None if asked == "none" else asked
    stored = sources[0].reference
    for source in sources:
        if source.reference != stored or (stored == "bipolar" and asked == "average"):
            raise InputError(
                f"{source.name} has the reference {source.reference or 'none'}, which cannot be "
                f"mixed with {(asked if source.reference == stored else stored) or 'none'}. "
                "Read the original files instead."
            )
    return asked or stored, None if asked == stored else asked


def _leads(
    choice: Choice, derivation: str | None, label: str, warnings: list[str]
) -> tuple[list[Lead], list[Lead], dict[int, Exclusion]]:
    """The channels, those that only a saved map gets, and the reasons for what is left out."""
    names = choice.roster.names
    kept = {column: names[column] for column in choice.kept}
    spare = {c: names[c] for c, why in choice.reasons.items() if why.cause in _KEPT_IF_ASKED}
    if derivation == "average" and len(kept) < 2:
        raise InputError(f"{label} has one usable channel, which an average reference would erase.")
    if derivation != "bipolar":
        leads, spares = ([Lead(n, (c,)) for c, n in group.items()] for group in (kept, spare))
        return leads, spares, choice.reasons
    shafts = [channel.shaft for channel in choice.roster.channels]
    if not (leads := bipolar_leads(kept, shafts)):
        raise InputError(
            f"{label}: --reference bipolar needs consecutive contacts of a shaft, such as A1 and "
            f"A2, but the channels are {listing(list(kept.values()))}."
        )
    if any(contact(name).lower() in ("fz", "cz", "pz") for name in kept.values()):
        warnings.append(
            "Bipolar pairs follow contact numbers, which on a scalp pair left with right."
        )
    paired = {column for lead in leads for column in lead.columns}
    lonely = {column: _UNPAIRED for column in kept if column not in paired}
    spares = [lead for lead in bipolar_leads(kept | spare, shafts) if lead not in leads]
    return leads, spares, dict(sorted((choice.reasons | lonely).items()))
