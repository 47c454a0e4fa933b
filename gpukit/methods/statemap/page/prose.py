"""The page's sentences: findings, warnings and checks, and the methods paragraph."""

import numpy as np

from gpukit import __version__
from gpukit.dynamics import Memory
from gpukit.dynamics.markov import default_lags
from gpukit.methods.statemap.summary_store import Summary, counted_lags
from gpukit.methods.statemap.tracks import FOLLOWING, files_warnings
from gpukit.recording.names import listing
from gpukit.report.analysis import RunRecord
from gpukit.wording import counted, duration, number, percent

# By the words with which the methods paragraph cites them.
_REFERENCES = {
    "Berman et al. (2014)": "Berman GJ, Choi DM, Bialek W, Shaevitz JW (2014). Mapping the "
    "stereotyped behaviour of freely moving fruit flies. J. R. Soc. Interface 11, 20140672.",
    "Berman et al. 2016": "Berman GJ, Bialek W, Shaevitz JW (2016). Predictability and hierarchy "
    "in Drosophila behavior. PNAS 113, 11943–11948.",
    "McInnes et al. 2018": "McInnes L, Healy J, Melville J (2018). UMAP: uniform manifold "
    "approximation and projection for dimension reduction. arXiv:1802.03426.",
    "Meyer 1994": "Meyer F (1994). Topographic distance and watershed lines. Signal Processing 38, "
    "113–125.",
    "Poličar et al. 2024": "Poličar PG, Stražar M, Zupan B (2024). openTSNE: a modular Python "
    "library for t-SNE dimensionality reduction and embedding. J. Stat. Softw. 109.",
    "Rabiner 1989": "Rabiner LR (1989). A tutorial on hidden Markov models and selected "
    "applications in speech recognition. Proc. IEEE 77, 257–286.",
    "van der Maaten & Hinton 2008": "van der Maaten L, Hinton G (2008). Visualizing data using "
    "t-SNE. Journal of Machine Learning Research 9, 2579–2605.",
    "Yang (2018)": "Yang Y (2018). Low-Dimensional Dynamics Encoding in Human Brain Data. Thesis, "
    "Emory University.",
}

_MASKED = {
    "annotated": "annotated as bad",
    "missing": "with missing samples",
    "flat": "flat",
    "clipped": "clipped",
}
_KEPT = {
    "kept_filled": "For {}, some channels were missing or flat. Those frames are kept, with the "
    "training mean in their place.",
    "kept_clipped": "For {}, some channels were clipped. Those frames are kept, and their spectra "
    "are distorted.",
}
# Below these the fast search has changed the result enough to matter.
_LEAST_AFFINITY, _LEAST_SAME_PLACE = 0.99, 0.9
# How far the data's |λ₂| must stand above the simulated chain's to be mentioned.
_CLEAR_MARGIN = 0.1


def lasting(s: Summary, frames: float) -> str:
    """So many frames as a duration, if they have a rate."""
    return duration(frames / s.frame_rate) if s.timed else f"{number(frames)} frames"


def subtitle(s: Summary, record: RunRecord) -> str:
    facts = [lasting(s, s.n_frames), counted(len(s.channels), "channel" if s.freqs else "feature")]
    if s.freqs:
        facts[-1] += f" at {record['inputs']['sfreq']:g} Hz"
        facts.append(f"{record['settings']['preset']} preset")
    if s.timed:
        facts.insert(1, counted(s.n_frames, "frame"))
    if s.n_segments > 1:
        facts[0] += f" in {s.n_segments:,} segments"
    return " · ".join([*facts, f"gpukit {__version__}"])


def _spectrum(s: Summary, row: int) -> str:
    channel, hz, ratio = s.raised[row]
    if not channel or s.n_regions == 1:
        return ""
    if ratio <= 1:
        return " It is quieter than the recording's mean on every channel and band."
    return (
        f" It is most raised on {channel} at {number(hz)} Hz, with {number(ratio)} times the "
        "recording's mean amplitude."
    )


def _occupancy(s: Summary, row: int) -> str:
    return (
        f"{percent(s.shares[row])} of the time, in {counted(s.visits_to[row], 'visit')} of "
        f"{lasting(s, s.frames_in[row] / s.visits_to[row])}"
        f"{' on average' if s.visits_to[row] > 1 else ''}."
    )


def describe_region(s: Summary, row: int) -> str:
    """The line beside the chosen region's name."""
    if not s.frames_in[row]:
        return "This recording never enters it."
    channel, anatomy = s.dominant[row]
    where = f" ({anatomy})" if anatomy else ""
    loudest = f" {channel}{where} is its dominant channel." if channel and s.freqs else ""
    return f"Holds {_occupancy(s, row)}{_spectrum(s, row)}{loudest}"


def findings(s: Summary, record: RunRecord) -> list[str]:
    """The opening paragraphs."""
    if not s.frames_in.any():
        return ["No frame of this recording is valid, so none lies on the map."]
    visited, top = np.count_nonzero(s.frames_in), int(s.frames_in.argmax())
    if record["map"]["fitted"]:
        text = (
            f"The map was cut into {counted(s.n_regions, 'region')} of similar "
            f"{'spectra' if s.freqs else 'features'}. That number is no finding: it follows from "
            f"{_cut(record)}. The recording visits {visited}"
        )
    else:
        text = f"On a saved map of {counted(s.n_regions, 'region')}, the recording visits {visited}"
    half = int(np.searchsorted(np.cumsum(np.sort(s.shares)[::-1]), 0.5)) + 1
    text += f", and spends half its time in {half} of them." if visited > 2 else "."
    text += f" The commonest, region {top + 1}, holds {_occupancy(s, top)}{_spectrum(s, top)}"
    return [paragraph for paragraph in (text, _movement(s), _memory(s)) if paragraph]


def _cut(record: RunRecord) -> str:
    asked = record["settings"].get("regions")
    return f"the {asked:,} that were asked for" if asked else "the kernel width that was chosen"


def _movement(s: Summary) -> str:
    mean = s.frames_in.sum() / s.visits_to.sum()
    text = f"Over all regions, a visit lasts {lasting(s, mean)} on average."
    if s.freqs and mean / s.frame_rate < 0.25:
        text += (
            " Visits so brief follow the signal's ups and downs rather than lasting states, such "
            "as sleep: for those, look at the states, or use --preset robust."
        )
    if s.n_regions > 3 and np.median(s.visits_to[s.visits_to > 0]) <= 2:
        text += (
            " Most regions are visited only once or twice: they are stretches of time, not states "
            "that recur, and their transitions say little."
        )
    mixture = s.speeds.mixture()
    if mixture and not mixture.has_two_humps:
        text += " Speed on the map has one hump, so no frame is called resting or moving."
    elif mixture:
        slow, fast = (number(float(f"{10**mean:.2g}")) for mean in mixture.means)
        text += (
            f" On the map, {percent(mixture.weights[0])} of frames count as resting (about {slow} "
            f"map units a {'second' if s.timed else 'frame'}) and the rest as moving "
            f"(about {fast}). Noise can have two such humps too."
        )
    return text


def _outlasts(memory: Memory) -> int:
    """The longest lag at which the data remembers clearly more than a chain; 0 if there is none."""
    chain = np.fmax(memory.simulated[:, 0], memory.markov[:, 0])
    # Pairs less than a lag or a time scale apart are not independent.
    noise = np.sqrt(np.maximum(memory.lags, memory.t2) / memory.pairs)
    ahead = memory.data[:, 0] > chain + np.maximum(3 * noise, _CLEAR_MARGIN)
    return int(memory.lags[ahead].max(initial=0))


def _memory(s: Summary) -> str:
    if np.isnan(s.frames.t2) or np.count_nonzero(s.frames_in) < 2:
        return "There are too few regions or transitions to measure memory."
    if np.isinf(s.frames.t2):
        return (
            "Some regions never lead to the others, as when segments differ, so a Markov model of "
            "the transitions never forgets and has no time scale."
        )
    text = f"A Markov model of the transitions forgets in t₂ = {lasting(s, s.frames.t2)}"
    if 0 < s.collapsed.t2 < np.inf:
        text += f", or {number(s.collapsed.t2)} changes of region"
    if lag := _outlasts(s.frames):
        return (
            f"{text}. The regions outlast that model, even {lasting(s, lag)} on. So do those of "
            "1/f noise, and of a smoothed Markov chain: this is no evidence of long memory."
        )
    return f"{text}. In a sample of this size, the data does not clearly outlast that model."


def notices(s: Summary, record: RunRecord) -> tuple[list[str], list[str]]:
    """Warnings, and checks that found nothing."""
    warnings: list[str] = []
    checks: list[str] = []
    causes = {cause: seconds for cause, seconds in record.get("masked_s", {}).items() if seconds}
    if masked := s.n_frames - s.frames_in.sum():
        why = ", ".join(
            f"{duration(seconds)} {_MASKED.get(cause, cause)}"
            for cause, seconds in causes.items()
            if cause not in _KEPT
        )
        warnings.append(
            f"{lasting(s, masked)} ({percent(masked / s.n_frames)}) is masked and has no region"
            f"{': ' if why else ''}{why}."
        )
    else:
        checks.append("No time is masked.")
    warnings += [text.format(duration(causes[key])) for key, text in _KEPT.items() if key in causes]

    by_reason: dict[str, list[str]] = {}
    for name, reason in record["inputs"].get("excluded", {}).items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        groups = listing([f"{listing(names, 12)} ({why})" for why, names in by_reason.items()], 6)
        count = counted(sum(map(len, by_reason.values())), "channel")
        warnings.append(f"{count} left out: {groups}.")
    elif s.freqs:
        checks.append("No channel is left out.")

    longest = max(counted_lags(s.n_regions)[-1], s.frames.lags.max(initial=0))
    if longest < default_lags(s.n_regions)[-1]:
        warnings.append(f"With so many regions, no lag beyond {longest:,} was counted.")

    audit = record.get("audit") or {}
    if audit.get("exact"):
        checks.append("Every frame was compared with every training frame.")
    elif audit:
        text = (
            f"Audit of the fast search: of {counted(audit['frames_audited'], 'frame')} also placed "
            f"exactly, {percent(audit['same_place'])} landed in the same place, and the search "
            f"found {percent(audit['affinity_kept'])} of their affinity."
        )
        if audit["affinity_kept"] < _LEAST_AFFINITY or audit["same_place"] < _LEAST_SAME_PLACE:
            warnings.append(f"{text} Run with --exact to be sure.")
        else:
            checks.append(text)
    warnings += record.get("warnings", [])
    if not any(text.startswith(FOLLOWING) for text in warnings):
        warnings += files_warnings(s)
    return warnings, checks


def methods(s: Summary, record: RunRecord) -> str:
    """A paragraph for a paper, which tells what was set from what was tuned and what was found."""
    settings = record["settings"]
    distance = "Euclidean distance"
    if settings.get("metric", "kl") == "kl":
        distance = "Kullback–Leibler divergence, after each was normalised to sum to 1"
    width = number(settings["perplexity"])
    # The first release left the descent to openTSNE.
    by = "; Poličar et al. 2024" * (
        record["map"]["fitted"] and "openTSNE" in record.get("versions", {})
    )
    layout = f"t-SNE (van der Maaten & Hinton 2008{by}), with perplexity {width}"
    if settings.get("embedding") == "umap":
        layout = f"UMAP (McInnes et al. 2018), with {width} neighbours"
    asked = settings.get("regions")
    tuning = f"tuned to give the {asked:,} regions that were asked for" if asked else "as chosen"
    versions = record.get("versions", {})
    sentences = [
        f"The recording was mapped with gpukit {versions.get('gpukit', __version__)}, following "
        "Yang (2018) and Berman et al. (2014).",
        *_input_methods(s, record),
        f"Frames were compared by {distance}.",
        f"A training set of {counted(settings['train_size'], 'frame')}"
        f"{'' if record['map']['fitted'] else ', from an earlier run,'} was embedded in two "
        f"dimensions by {layout} and seed {settings['seed']}.",
        f"Each valid frame ({s.frames_in.sum():,} of {s.n_frames:,}) was then placed on that map "
        f"by its {min(200, settings['train_size'] - 1)} nearest training frames, "
        f"{_search(record)}.",
        f"The density on the map was smoothed with a Gaussian (σ = {number(settings['sigma'])} map "
        f"units, {tuning}) and cut by watershed (Meyer 1994) into "
        f"{counted(s.n_regions, 'region')}; that number is a consequence of the settings.",
        "Transition matrices T(τ) were counted between valid frames of one segment, with and "
        "without self-transitions, and the moduli of their eigenvalues were compared with those of "
        "the Markov model T(1) (Berman et al. 2016).",
        *_state_methods(s, record),
    ]
    return " ".join(sentences)


def _state_methods(s: Summary, record: RunRecord) -> list[str]:
    if not (states := record.get("states")):
        return []
    step = duration(states["timescale_s"]) if s.timed else f"{number(states['timescale_s'])} frames"
    tuned, found = (name not in states["set"] for name in ("timescale", "states"))
    rule = "found, by joining or dropping states until all lasted and stood apart"
    rule += ", and adding one for each reserved label" * bool(record["settings"].get("reserve"))
    sentences = [
        f"Lasting states were fitted{'' if states['found_here'] else ', in an earlier run,'} "
        "as a hidden Markov model with Student's t emissions (Rabiner 1989), on whitened "
        f"{'log amplitudes' if s.freqs else 'features'} in steps of {step}.",
        f"That step was {'tuned to the autocorrelation time' if tuned else 'set'}.",
        f"The number of states, {states['n_states']}, was {rule if found else 'set'}.",
    ]
    if faulty := {fault["channel"] for fault in record.get("quality", [])}:
        sentences.append(
            f"For the states, faults of {counted(len(faulty), 'contact')} were masked or taken out."
        )
    return sentences


def references(paragraph: str) -> list[str]:
    """The papers that a `methods` paragraph cites."""
    return [entry for citation, entry in _REFERENCES.items() if citation in paragraph]


def _input_methods(s: Summary, record: RunRecord) -> list[str]:
    if not s.freqs:
        return [f"Each frame was a vector of {counted(len(s.channels), 'feature')}."]
    settings, low = record["settings"], number(s.freqs[0])
    reference = {
        "average": " re-referenced to their common average,",
        "bipolar": " taken between neighbouring contacts,",
    }.get(settings.get("reference"), "")
    notch = ""
    if settings.get("line_freq"):
        notch = f" and notched at {settings['line_freq']:g} Hz and its harmonics"
    sentences = [
        f"The signals ({counted(len(s.channels), 'channel')}, {record['inputs']['sfreq']:g} Hz, "
        f"{lasting(s, s.n_frames)}) were{reference} high-pass filtered at {low} Hz{notch}, with "
        "zero phase.",
        f"Morlet wavelet amplitudes (ω₀ = 5) in {counted(len(s.freqs), 'band')}, spaced "
        f"geometrically from {low} to {number(s.freqs[-1])} Hz, gave {s.frame_rate:g} frames a "
        f"second of {counted(len(s.channels) * len(s.freqs), 'feature')}.",
    ]
    if settings["preset"] == "robust":
        sentences.append(
            "Amplitudes were averaged over 1 s, and their logarithms divided by their own noise. "
            "Up to 24 principal components were whitened against changes within 2 s, and smoothed "
            "by a running median of 4 s (the robust preset)."
        )
    for name, use in (
        ("reserve", "were given more training frames"),
        ("withhold", "were not fitted"),
    ):
        if settings.get(name):
            sentences.append(f"Stretches labelled {listing(settings[name], 12)} {use}.")
    return sentences


def _search(record: RunRecord) -> str:
    audit = record.get("audit") or {}
    if audit.get("exact", True):
        return "found by exhaustive search"
    return (
        f"found by a shortlist search that kept {percent(audit['affinity_kept'])} of the exact "
        f"affinity on {counted(audit['frames_audited'], 'audited frame')}"
    )
