"""The parts of validation.json, whose keys docs/validation.md explains."""

from typing import NotRequired, TypedDict

from numpy import ndarray

from gpukit.dynamics.hierarchy import Partition
from gpukit.dynamics.uncertainty import Spectra
from gpukit.validation.verdicts import Finding, Verdict


class SurrogateTest(TypedDict):
    preset: str
    statistic: str
    data: float
    surrogates: ndarray
    effect: float
    p: float
    found: bool
    verdict: Verdict
    finding: Finding


class Surrogates(TypedDict):
    count: int
    seconds: float
    channels: int
    regions: int
    lags_s: ndarray
    tests: list[SurrogateTest]


class Stability(TypedDict):
    frames: int
    seeds: ndarray
    halves: ndarray
    regions: ndarray
    noise: float


class ChapmanKolmogorov(TypedDict):
    unit: str
    lag: int
    error: float
    p: float
    verdict: Verdict


class Hierarchy(TypedDict):
    lag: int
    metastable: ndarray
    staying: float
    information: float
    bottleneck: list[Partition]


class Dynamics(TypedDict):
    frames: Spectra
    changes: Spectra
    markov: list[ChapmanKolmogorov]
    bits_a_frame: float
    bits_a_change: float
    dwell_edges: ndarray
    dwell_counts: ndarray
    never_visited: ndarray
    unconnected: ndarray
    never_left: ndarray
    never_entered: ndarray
    hierarchy: NotRequired[Hierarchy]


class Hours(TypedDict):
    dated: bool
    seconds: ndarray
    shares: ndarray


class HeldOut(TypedDict):
    accuracy: float
    balanced: float
    commonest: float
    classes: int
    with_rest: bool
    low: float
    high: float
    by_file: float
    verdict: Verdict


class Belonging(Finding):
    """`best` is the class that goes most with the label, and holds `within` of it."""

    best: int
    within: float


class Meaning(TypedDict):
    labels: list[str]
    share: ndarray
    ratio: ndarray
    p: ndarray
    found: ndarray
    held_out: HeldOut | None
    tests: list[Belonging]
    verdict: Verdict


class Before(TypedDict, total=False):
    """The keys from `before` on are there only if some event has a control."""

    label: str
    verdict: Verdict
    finding: Finding
    clusters: ndarray
    raised: ndarray
    onsets: ndarray
    window: ndarray
    recovery: float
    controls: ndarray
    edges: ndarray
    occupancy: ndarray
    before: ndarray
    control: ndarray
    p: ndarray
    least_p: float
    found: ndarray


class Difference(TypedDict):
    ours: ndarray
    theirs: ndarray
    low: ndarray
    high: ndarray
    found: ndarray


class RunComparison(TypedDict):
    enough: bool
    occupancy: Difference
    transitions: Difference
    finding: Finding
    verdict: Verdict
    sources: NotRequired[list[str]]


class Distinct(Finding):
    """`by_state` (states, 3) has the effect and its interval for each state's own changes."""

    changes: int
    visits: ndarray
    surrogates: NotRequired[ndarray]
    by_state: NotRequired[ndarray]


class StateMemory(Finding):
    surrogates: NotRequired[ndarray]


class StateFindings(TypedDict):
    """A `stand_in` was found in the signal that a run keeps, because the run has no states."""

    names: list[str]
    stand_in: bool
    distinct: Distinct
    memory: StateMemory | None
    meaning: Meaning | None
    before: Before | None
    comparison: RunComparison | None


class Findings(TypedDict):
    """A part that the run cannot answer is None. `verdict` is that on the states."""

    verdict: Verdict
    states: StateFindings | None
    notes: list[str]
    findings: NotRequired[list[str]]
    opening: NotRequired[int]
    surrogates: Surrogates | None
    stability: Stability
    dynamics: Dynamics
    comparison: RunComparison | None
    hours: Hours | None
    meaning: Meaning | None
    before: Before | None
