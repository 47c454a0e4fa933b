"""From frames of any source to places on a map."""

from gpukit.embedding.audit import Audit
from gpukit.embedding.laying_out import fit_layout
from gpukit.embedding.neighbors import kl_divergence, kl_neighbors
from gpukit.embedding.placing import Placed, Placer
from gpukit.embedding.training import (
    block_frames,
    candidates,
    complete,
    draw,
    quotas,
    training_size,
)
from gpukit.embedding.tsne import fit_map

__all__ = [
    "Audit",
    "Placed",
    "Placer",
    "block_frames",
    "candidates",
    "complete",
    "draw",
    "fit_layout",
    "fit_map",
    "kl_divergence",
    "kl_neighbors",
    "quotas",
    "training_size",
]
