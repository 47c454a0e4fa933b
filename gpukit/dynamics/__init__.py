"""Speed, visits, transitions and memory.

Everything here takes its frames in chunks, and the result does not depend on where they are cut.
"""

from gpukit.dynamics.markov import Memory, MemoryCounter, memory
from gpukit.dynamics.motion import SpeedHistogram, SpeedMixture, speed
from gpukit.dynamics.sequences import Chunk, Collapser, TypicalVisits, chunks_of, collapse, visits
from gpukit.dynamics.transitions import (
    LagCounter,
    likeliest_path,
    moduli,
    normalise,
    transition_matrix,
)

__all__ = [
    "Chunk",
    "Collapser",
    "LagCounter",
    "Memory",
    "MemoryCounter",
    "SpeedHistogram",
    "SpeedMixture",
    "TypicalVisits",
    "chunks_of",
    "collapse",
    "likeliest_path",
    "memory",
    "moduli",
    "normalise",
    "speed",
    "transition_matrix",
    "visits",
]
