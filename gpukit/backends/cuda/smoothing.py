"""Launches kernels/smoothing.cu. Arguments are those of the `Backend` operations of these names."""

import numpy as np

from gpukit.backends.cuda.card import Card, blocks
from gpukit.backends.cuda.source import THREADS
from gpukit.backends.protocol import Array, Positions, Rows
from gpukit.backends.whitener import Whitener


def means(card: Card, values: Array, groups: Positions, weights: Rows, least: float = 0) -> Array:
    """Of `values` (n_groups, rows a group, width). With a `least` mean, their logarithms."""
    (n, count), (each, width) = groups.shape, values.shape[1:]
    out = card.empty((n, width))
    card.launch(
        "mean_rows",
        (n, min(blocks(width, THREADS), 1024)),
        *(values, np.int32(width), np.int32(each), card.take(groups, np.int32), card.take(weights)),
        *(np.int32(count), np.float32(least), out),
    )
    return out


def upload(card: Card, whitener: Whitener) -> list[Array]:
    """The tables that `whiten` takes."""
    tables = whitener.centre, whitener.noise, whitener.axes.T, whitener.mixing
    held = [card.take(table) for table in tables]
    card.settle()
    return held


def whiten(card: Card, levels: Array, whitener: Whitener, tables: list[Array]) -> Array:
    (n, width), k = levels.shape, len(whitener.mixing)
    if k >= THREADS or width != len(whitener.centre):
        raise ValueError(f"Cannot whiten {width} features with axes of {whitener.axes.shape}.")
    out, outside = card.empty((n, k + 1)), map(np.float32, whitener.outside)
    card.launch("whiten_rows", (n,), levels, np.int32(width), *tables, np.int32(k), *outside, out)
    return out


def medians(card: Card, values: Array, rows: Positions) -> Array:
    (n, count), width = rows.shape, values.shape[1]
    out = card.empty((n, width))
    inputs = values, np.int32(width), card.take(rows, np.int32), np.int32(count), np.int64(n)
    card.launch("median_rows", (blocks(n * width, THREADS),), *inputs, out)
    return out
