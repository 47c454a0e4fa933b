"""Kullback-Leibler distances between arrays, and nearest neighbours under them."""

from numbers import Integral

import numpy as np

from gpukit.backends import Array, Exchange
from gpukit.backends.threads import in_parallel, slices
from gpukit.errors import InputError

NEIGHBORS = 200


def neighborhood(n_frames: int, perplexity: float, most: int = NEIGHBORS) -> tuple[int, float]:
    """The number of neighbours and their affinities' perplexity, among `n_frames` frames."""
    k = max(min(most, n_frames - 1), 1)
    return k, max(min(perplexity, k / 3), 1.0)


def kl_divergence(a: Array, b: Array, *, backend: str = "auto") -> Array:
    """Σ p log₂(p / q) from each row p of `a` to each row q of `b`.

    Each row is first divided by its sum and floored at 1e-12, so the result is always finite.

    Parameters
    ----------
    a, b : arrays (len(a), n_features) and (len(b), n_features)
        Not negative. NumPy or CuPy arrays, or torch tensors. The result is of the kind of `a`.
    backend : {"auto", "cpu", "cuda", "torch"}
        "auto" computes where `a` is.

    Returns
    -------
    float32 (len(a), len(b))
        In bits.

    Examples
    --------
    >>> gpukit.kl_divergence([[1, 0]], [[1, 1], [1, 3]]).round(3).tolist()
    [[1.0, 2.0]]
    """
    exchange = Exchange(a, backend)
    rows, others = _tables(exchange, a=a, b=b)
    device = exchange.backend
    if not len(rows) or not len(others):
        return exchange.give(device.empty((len(rows), len(others))))
    return exchange.give(device.divergence(device.frames(rows), device.frames(others)))


def kl_neighbors(
    queries: Array, references: Array, k: int, *, backend: str = "auto"
) -> tuple[Array, Array]:
    """Each query's `k` nearest references under `kl_divergence`, exactly, nearest first.

    Parameters
    ----------
    queries, references : arrays (n_queries, n_features) and (n_references, n_features)
        Not negative. NumPy or CuPy arrays, or torch tensors. The results are of the kind of
        `queries`.
    k : int
        From 1 to the number of references.
    backend : {"auto", "cpu", "cuda", "torch"}
        "auto" computes where `queries` is.

    Returns
    -------
    indices : int32 (n_queries, k)
        Rows of `references`.
    distances : float32 (n_queries, k)
        In bits.

    Examples
    --------
    >>> indices, bits = gpukit.kl_neighbors([[1, 0]], [[1, 7], [1, 1], [1, 3]], k=2)
    >>> indices.tolist(), bits.round(3).tolist()
    ([[1, 2]], [[1.0, 2.0]])
    """
    exchange = Exchange(queries, backend)
    rows, others = _tables(exchange, queries=queries, references=references)
    if not isinstance(k, Integral) or not 1 <= k <= len(others):
        raise InputError(
            f"`k` must be a whole number from 1 to the {len(others)} references; got {k!r}."
        )
    device, threads = exchange.backend, exchange.backend.caller_threads()
    index = device.feature_index(others, threads)

    def search(piece: slice) -> tuple[Array, Array]:
        return index.search(device.frames(rows[piece]), int(k))

    if threads == 1 or not len(rows):
        indices, distances = search(slice(None))
    else:
        found = in_parallel(search, slices(len(rows), 256), threads)
        indices, distances = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return exchange.give(indices), exchange.give(distances)


def _tables(exchange: Exchange, **named: Array) -> list[Array]:
    tables = [exchange.take(values, name, least=0) for name, values in named.items()]
    shapes = [tuple(table.shape) for table in tables]
    if any(len(shape) != 2 or not shape[1] or shape[1] != shapes[0][1] for shape in shapes):
        names = " and ".join(f"`{name}`" for name in named)
        raise InputError(
            f"{names} must be (frames, features), with the same features; "
            f"got {shapes[0]} and {shapes[1]}."
        )
    return tables
