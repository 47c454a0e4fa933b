"""The options of `gpukit run`."""

from dataclasses import dataclass
from typing import Literal

from gpukit.engine.common import READING, Notched, Resources, Seeded
from gpukit.engine.kinds import (
    HERTZ,
    MOST_SECONDS,
    SECONDS,
    SWITCH,
    TEXT,
    TEXTS,
    Ends,
    Labels,
    Number,
    OneOf,
    whole,
)
from gpukit.engine.options import CONFIG, Option, option

#: Settings of one run, which a map does not carry.
OF_THE_RUN = ("exact", "chunk_seconds")
#: Settings that only decide how the map is cut into regions.
OF_THE_CUT = ("regions", "sigma")
#: Settings that only decide the lasting states, which are kept beside the map.
OF_THE_STATES = ("states", "timescale")


@dataclass(frozen=True, kw_only=True)
class Settings(Seeded, Notched):
    """All that decides a result, besides the inputs and the map."""

    preset: str = option(
        "published",
        OneOf("published", "robust"),
        "published|robust",
        "What a frame on the map is. For days of signal, robust is much quicker.",
    )
    rate: float | None = option(
        None, HERTZ, "HZ", "Frames a second.", "every sample, up to 1,000; with robust, 10"
    )
    freqs: tuple[float, float, int] | None = option(
        None, Ends(HERTZ, whole(1, 1000)), "LOW HIGH N", "Bands in Hz.", "1, 250 or Nyquist, 25"
    )
    metric: Literal["kl", "euclidean"] = option(
        "kl", OneOf("kl", "euclidean"), "kl|euclidean", "How frames are compared.", is_flag=False
    )
    train_size: int | None = option(
        None, whole(10, 10**8), "N", "Training frames.", "36,000, or 60 a second if that is less"
    )
    perplexity: float = option(32.0, Number(1, 10**6), "P", "Effective neighbours of a frame.")
    embedding: str = option("tsne", OneOf("tsne", "umap"), "tsne|umap", "How the map is laid out.")
    reserve: tuple[str, ...] | None = option(
        None, Labels(), "LABEL", "Give the events of this name training frames of their own."
    )
    withhold: tuple[str, ...] | None = option(
        None, Labels(), "LABEL", "Keep the events of this name out of the fit."
    )
    regions: int | None = option(60, whole(1, 2000), "N", "About how many regions to cut.")
    sigma: float | None = option(
        None,
        Number(0, 10**6, above=True),
        "S",
        "Width of the density's kernel in map units, in place of --regions.",
        instead_of="regions",
    )
    states: int | None = option(
        None, whole(1, 200), "N", "How many lasting states.", "chosen from the data"
    )
    timescale: float | None = option(
        None,
        SECONDS,
        "SECONDS",
        "The time over which states are judged. Visits last three times that or more.",
        "chosen from the data",
    )
    exact: bool = option(False, SWITCH, "", "Compare every frame with every training frame.")
    chunk_seconds: float | None = option(
        None, SECONDS, "SECONDS", "The unit of work and of resuming.", "up to 60"
    )


EARLIER = {
    "map": Option(
        None, TEXT, "DIR", "Use the map of an earlier run, with its settings, and fit nothing."
    ),
    "reuse": Option(
        None, TEXTS, "DIR", "Copy from this earlier run the stages that would be the same."
    ),
}
OPTIONS = Settings.declared() | EARLIER | Resources.declared() | CONFIG | READING


@dataclass(frozen=True, kw_only=True)
class ValidationSettings(Seeded):
    """The options of `gpukit validate`."""

    surrogates: int = option(
        39, whole(19, 100_000), "N", "How many surrogates. The least p-value is 1 / (N + 1)."
    )
    before: str | None = option(
        None,
        TEXT,
        "LABEL",
        "Look for a state that comes before the events of this name, or of A,B.",
    )
    window: tuple[float, float] = option(
        (3600.0, 10.0),
        Ends(Number(0, MOST_SECONDS), rising=False),
        "FROM TO",
        "Seconds before each.",
    )
    recovery: float = option(
        3600.0, Number(0, MOST_SECONDS), "SECONDS", "Time to leave out after each ends."
    )
    match_state: bool = option(
        False, SWITCH, "", "Match the controls of --before for state, as well as for the hour."
    )
    against: object = option(
        None, TEXT, "DIR", "Compare with this run, which lies on the same map."
    )


VALIDATION_OPTIONS = ValidationSettings.declared() | Resources.declared(
    "backend", "device", "workers"
)
