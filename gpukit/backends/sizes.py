"""The sizes at which the first-use check and `gpukit doctor --thorough` try each operation."""

import inspect

from gpukit.backends.operations import OPERATIONS

Case = tuple[str, dict[str, int | str]]


def _cases(operation: str, *sizes: tuple[int | str, ...]) -> list[Case]:
    """Each size gives the arguments of the operation's measure, in their order."""
    names = list(inspect.signature(OPERATIONS[operation][0]).parameters)[1:]
    return [(operation, dict(zip(names, size, strict=False))) for size in sizes]


#: Between them these launch every kernel, ours and CuPy's, that a run will.
FIRST_USE = [
    *_cases("copies", (41, 7)),
    *_cases("wavelets", (11, 1201, 6)),
    *_cases("wavelet frames", (11, 61, 12)),
    *_cases("frames", (41, 66)),
    *_cases("means", (13, 66, 3)),
    *_cases("levels", (3, 19, 4)),
    *_cases("whitening", (7, 66, 24)),
    *_cases("medians", (47, 7, 41)),
    *_cases("divergence", (41, 1160, 66)),
    *_cases("euclidean neighbours", (41, 1160, 66, 200)),
    *_cases("kl neighbours", (41, 1160, 66, 200)),
    *_cases("default search", (41, 1160, 131, 200)),
    *_cases("affinities", (41, 200)),
    *_cases("places", (41, 1160, 200)),
    *_cases("t-SNE forces", (301,)),
    *_cases("products", (3, 17, 33, "float64")),
    *_cases("phase moduli", (3, 5, 9, "float32"), (3, 5, 9, "float64")),
    *_cases("curve distances", (3, 5, 9, 3)),
]

_SEARCHES = (1, 1, 1, 1), (3, 257, 33, 200), (2, 1031, 5, 512), (2, 521, 9, 513)

#: One of everything, and one more or less than a warp, a block or a list in shared memory holds.
AWKWARD = [
    *_cases("copies", (1, 1), (257, 3)),
    *_cases("wavelets", (1, 1, 1), (3, 257, 2), (33, 65, 3)),
    *_cases("wavelet frames", (1, 2, 1), (13, 33, 11), (131, 3, 24)),
    *_cases("frames", (1, 1), (3, 257)),
    *_cases("means", (1, 1, 1), (5, 257, 2)),
    *_cases("levels", (1, 1, 1), (17, 21, 16)),
    *_cases("whitening", (1, 1, 1), (5, 257, 24), (2, 33, 8)),
    *_cases("medians", (1, 1, 1), (3, 2, 41), (43, 6, 5)),
    *_cases("divergence", (1, 1, 1), (13, 37, 33)),
    *_cases("euclidean neighbours", *_SEARCHES),
    *_cases("kl neighbours", *_SEARCHES),
    *_cases("default search", (1, 1, 128, 1), (3, 257, 134, 200), (2, 2311, 135, 512)),
    *_cases("default search", (3, 9001, 129, 200), (2, 4099, 257, 1)),
    *_cases("own neighbours", (67, 130)),
    *_cases("affinities", (1, 1), (9, 33), (2, 601)),
    *_cases("places", (1, 1, 1), (9, 50, 33)),
    *_cases("t-SNE forces", (1,), (7,), (257,)),
    *_cases("products", (1, 1, 1, "float32"), (3, 7, 33, "float64")),
    *_cases("phase moduli", (1, 1, 2, "float64"), (2, 2, 3, "float32"), (1, 259, 5, "float32")),
    *_cases("curve distances", (1, 2, 1, 1), (2, 259, 4, 2)),
]


def real(frames: int) -> list[Case]:
    """A minute of 104 channels and 25 bands, and `frames` frames on a map of 36,000."""
    search = frames, 36_000, 2600, 200
    return [
        *_cases("copies", (36_000, 2600)),
        *_cases("wavelets", (104, 30_000, 25)),
        *_cases("wavelet frames", (104, 30_000, 25)),
        *_cases("frames", (30_000, 2600)),
        *_cases("means", (650, 2600, 11)),
        *_cases("levels", (104, 650, 25)),
        *_cases("whitening", (650, 2600, 24)),
        *_cases("medians", (650, 25, 41)),
        *_cases("divergence", search[:3]),
        *_cases("euclidean neighbours", (frames, 36_000, 32, 200)),
        *_cases("kl neighbours", search),
        *_cases("default search", search),
        *_cases("affinities", (30_000, 200)),
        *_cases("places", (frames, 36_000, 200)),
        *_cases("t-SNE forces", (36_000,)),
        *_cases("products", (1, 3000, 5356, "float64")),
        *_cases("phase moduli", (500, 104, 100, "float32")),
        *_cases("curve distances", (100, 104, 250, 3)),
    ]


#: Large enough for several tiles each way once the scratch is `SMALL_SCRATCH` bytes.
SMALL_SCRATCH = 2**20
TILED = [
    *_cases("wavelets", (13, 5000, 12)),
    *_cases("wavelet frames", (13, 5000, 12)),
    *_cases("divergence", (2001, 301, 260)),
    *_cases("kl neighbours", (601, 3001, 260, 200)),
    *_cases("default search", (601, 3001, 260, 200)),
    *_cases("products", (2, 701, 129, "float64")),
    *_cases("phase moduli", (101, 33, 40, "float32")),
]

_ROWS = 2**31 // 2600 + 2000
#: Arrays of more than 2**31 values, with the gigabytes that each case holds at once.
HUGE = [
    (*_cases("divergence", (60_001, 36_000, 8))[0], 9),
    (*_cases("frames", (_ROWS, 2600))[0], 18),
    (*_cases("wavelets", (104, _ROWS, 25))[0], 18),
    (*_cases("affinities", (2**31 // 200 + 2000, 200))[0], 18),
    (*_cases("own neighbours", (_ROWS, 2600))[0], 36),
]
