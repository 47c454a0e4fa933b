"""Speed, visits, transitions and memory (steps S11 to S13).

Everything here takes its frames in chunks, and the result does not depend on where they are cut.
"""

from gpukit.dynamics.markov import Memory, memory
from gpukit.dynamics.motion import SpeedHistogram, SpeedMixture, speed
from gpukit.dynamics.sequences import Chunk, TypicalVisits, chunks_of, collapse, visits
from gpukit.dynamics.transitions import LagCounter, moduli, normalise, transition_matrix

__all__ = [
    "Chunk",
    "LagCounter",
    "Memory",
    "SpeedHistogram",
    "SpeedMixture",
    "TypicalVisits",
    "chunks_of",
    "collapse",
    "memory",
    "moduli",
    "normalise",
    "speed",
    "transition_matrix",
    "visits",
]
