"""Seeded inputs for the back ends, and the comparison of a search with brute force."""

import numpy as np

from gpukit.backends.reference import Reference, distances

REFERENCE = Reference()


def frames(n, n_features, seed=0, *, noise=0.5):
    """Frames around five states that do not depend on the seed, with features of unequal size."""
    states = np.random.default_rng(n_features).normal(0, 1, (5, n_features))
    states += np.linspace(2, -2, n_features)
    rng = np.random.default_rng(seed)
    logs = states[rng.integers(5, size=n)] + noise * rng.normal(size=(n, n_features))
    return REFERENCE.frames(np.exp(logs)).astype(np.float32)


def signal(n_channels, n_samples, seed=0):
    """Brown and white noise on an offset, in microvolts."""
    white = np.random.default_rng(seed).normal(size=(2, n_channels, n_samples))
    return (white[0].cumsum(axis=1) + 20 * white[1] + 500).astype(np.float32)


def islands(n, seed=0):
    """Places (n, 2) in a few clumps, as on a small map."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-12, 12, (6, 2))
    return (centres[rng.integers(6, size=n)] + rng.normal(0, 1.5, (n, 2))).astype(np.float32)


def search(backend, queries, references, k, metric="kl"):
    index = backend.index(backend.asarray(references), metric)
    return tuple(map(backend.to_host, index.search(backend.asarray(queries), k)))


def assert_nearest(found, pairs, k, *, atol=1e-5):
    """`found` holds each row's k smallest `pairs`, in order. Float32 may swap near ties."""
    indices, values = found
    assert indices.shape == values.shape == (len(pairs), k)
    assert (indices.dtype, values.dtype) == (np.int32, np.float32)
    assert ((indices >= 0) & (indices < pairs.shape[1])).all()
    assert (np.diff(np.sort(indices, axis=1), axis=1) > 0).all(), "a neighbour is repeated"
    assert (np.diff(values, axis=1) >= 0).all()
    assert (values >= 0).all()
    true = np.take_along_axis(pairs, indices.astype(np.intp), axis=1)
    np.testing.assert_allclose(values, true, rtol=2e-5, atol=atol)
    np.testing.assert_allclose(true, np.sort(pairs, axis=1)[:, :k], rtol=2e-5, atol=atol)


def assert_exact_search(backend, queries, references, k, metric="kl", **tolerance):
    found = search(backend, queries, references, k, metric)
    assert_nearest(found, distances(queries, references, metric), k, **tolerance)
