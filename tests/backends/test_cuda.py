"""What only the cuda back end does, in emulation: tiles, memory, devices and 64-bit offsets."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpukit
from gpukit.backends import Bank, Layout, accelerator, choice
from gpukit.backends.bank import END_SAMPLES
from gpukit.backends.check import compare
from gpukit.backends.cuda import card
from gpukit.backends.reference import distances
from gpukit.embedding import Placer
from tests.backends import problems
from tests.backends.problems import REFERENCE, assert_exact_search, assert_nearest

BANK = Bank(100.0, (4.0, 9.0, 20.0, 35.0, 50.0))


@pytest.fixture
def cuda(hardware):
    return choice.start("cuda", "cuda:0")


def launches(hardware, name):
    return sum(kernel == name for kernel, _ in hardware.launches)


@pytest.mark.parametrize("hardware", [{}, {"sanitiser": "address"}], indirect=True)
@pytest.mark.parametrize("metric", ["kl", "euclidean"])
def test_tiles_leave_no_trace_in_a_search(cuda, hardware, metric):
    queries, references = problems.frames(3, 13), problems.frames(2 * 104 + 1, 13, 1)
    whole = problems.search(cuda, queries, references, 101, metric)
    cuda.scratch = 700
    tiled = problems.search(cuda, queries, references, 101, metric)
    assert launches(hardware, "keep_nearest") == 1 + 3 * 3
    assert_array_equal(tiled, whole)
    assert_nearest(tiled, distances(queries, references, metric), 101)


@pytest.mark.parametrize("hardware", [{"sanitiser": "address"}], indirect=True)
def test_tiles_leave_no_trace_elsewhere(cuda, hardware, monkeypatch):
    monkeypatch.setattr(card, "_PINNED_BYTES", 500)
    cuda.scratch = 16 * 1152 * 4
    samples, positions = problems.signal(3, 101), np.arange(0, 101, 3)
    missing = np.random.default_rng(0).random((len(positions), 3)) < 0.2
    found = cuda.to_host(cuda.transform(samples, BANK, 0, 101).at(positions, missing))
    assert launches(hardware, "apply_bank") == 4
    expected = REFERENCE.transform(samples, BANK, 0, 101).at(positions, missing)
    assert_allclose(found, expected, atol=1e-3)

    cuda.scratch = 64
    queries, references = problems.frames(3, 5), problems.frames(523, 5, 1)
    found = cuda.to_host(cuda.divergence(queries, references))
    assert_allclose(found, REFERENCE.divergence(queries, references), atol=1e-5)
    assert_exact_search(cuda, queries, references, 520)
    assert launches(hardware, "finish_distances") == 2 + 3


def test_running_out_of_memory_halves_the_tile(cuda, hardware, monkeypatch):
    monkeypatch.setattr(accelerator, "_LEAST_SCRATCH", 2**10)
    queries, references = problems.frames(40, 64), problems.frames(300, 64, 1)
    index, frames = cuda.index(cuda.asarray(references), "kl"), cuda.asarray(queries)
    samples, positions = problems.signal(6, 101), np.arange(20)
    transform = cuda.transform(samples, BANK, 0, 101)
    cuda.gains(BANK, 1125)

    hardware.memory = hardware.used[0] + 20_000
    found = tuple(map(cuda.to_host, index.search(frames, 5)))
    assert launches(hardware, "keep_nearest") > 1
    assert_nearest(found, distances(queries, references, "kl"), 5)

    hardware.memory = hardware.used[0] + 100_000
    expected = REFERENCE.transform(samples, BANK, 0, 101).at(positions)
    assert_allclose(cuda.to_host(transform.at(positions)), expected, atol=1e-3)

    hardware.memory = hardware.used[0] + 1700
    with pytest.raises(MemoryError):
        index.search(frames, 5)


def test_running_out_of_memory_halves_the_batch(cuda, hardware, monkeypatch):
    monkeypatch.setattr(accelerator, "_LEAST_SCRATCH", 2**12)
    frames, asked = problems.frames(40, 256), []
    placer = Placer(problems.frames(30, 256, 1), problems.islands(30), 5, cuda)

    def frames_at(rows):
        asked.append(len(rows))
        return cuda.asarray(frames[rows])

    whole = placer.place(frames_at, 40, None)
    hardware.memory = hardware.used[0] + 30_000
    assert_array_equal(placer.place(frames_at, 40, None).places, whole.places)
    assert asked[:3] == [40, 40, 20]


@pytest.mark.parametrize("hardware", [{"memory": 5 * 2**30}], indirect=True)
def test_the_thesis_shape_fits_a_card_of_six_gigabytes(cuda):
    """Every thread at its peak at once. The driver and the libraries take the sixth."""
    index = 36_000 * 2600 * 6
    spectra_and_samples = 104 * 43_200 * 4 * 4
    each = spectra_and_samples + cuda.batch_frames * (2 * 2600 + 3 * 200) * 4
    plans = card._KEPT_PLANS * cuda.scratch // 2
    assert cuda.threads >= 2
    assert index + cuda.scratch + plans + cuda.threads * each < 5 * 2**30


def test_only_samples_go_to_the_device_and_only_places_come_back(cuda, hardware):
    samples = problems.signal(2, 90)
    placer = Placer(problems.frames(30, 10), problems.islands(30), 5, cuda)

    def place():
        transform = cuda.transform(samples, BANK, 0, 90)
        placer.place(lambda rows: cuda.frames(transform.at(rows).reshape(-1, 10)), 90, None)

    place()
    hardware.bytes_to_device = hardware.bytes_to_host = 0
    place()
    assert hardware.bytes_to_device == samples.nbytes + 90 * 4  # With the frames' positions.
    assert hardware.bytes_to_host == 90 * 3 * 4  # With their novelty.


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
def test_a_second_card_works_from_any_thread(hardware):
    second = choice.start("cuda", "cuda:1")
    with ThreadPoolExecutor(1) as pool:
        assert all(finding.passed for finding in pool.submit(compare, second).result())
    assert {device for _, device in hardware.launches} == {1}
    assert hardware.peak[0] == 0


def test_strided_device_arrays_are_read_rightly(cuda):
    table = problems.frames(24, 14)
    device, view = cuda.asarray(table), np.s_[::-2, ::2]
    assert_allclose(cuda.to_host(cuda.frames(device[view])), REFERENCE.frames(table[view]), 1e-5)
    found = cuda.to_host(cuda.affinities(device[view], 3))
    assert_allclose(found, REFERENCE.affinities(table[view], 3), atol=1e-4)
    found = cuda.index(device[1::2], "kl").search(device[::2], 3)
    assert_nearest(tuple(map(cuda.to_host, found)), distances(table[::2], table[1::2], "kl"), 3)


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
def test_array_functions_keep_cupy_arrays_on_their_card(hardware):
    cupy = sys.modules["cupy"]
    gpukit.backends.get_backend("cuda", 1)
    a, b, signal = problems.frames(4, 9), problems.frames(12, 9, 1), problems.signal(2, 80)
    with cupy.cuda.Device(1):
        on_a, on_b, on_signal = cupy.asarray(a, "f8"), cupy.asarray(b.T).T, cupy.asarray(signal)
    hardware.bytes_to_host = 0
    results = [
        gpukit.kl_divergence(on_a, on_b),
        *gpukit.kl_neighbors(on_a, on_b, 3),
        gpukit.morlet_amplitudes(on_signal, 100, [5, 20]),
    ]
    assert hardware.bytes_to_host == 5 * 2 * 4  # Each argument's least and greatest value.
    results.append(gpukit.kl_divergence(on_a, b, backend="cpu"))
    assert all(isinstance(one, cupy.ndarray) and one.device.id == 1 for one in results)
    matrix, indices, values, amplitudes, by_cpu = (one.get() for one in results)
    assert_allclose([matrix, by_cpu], [REFERENCE.divergence(a, b)] * 2, atol=1e-5)
    assert_nearest((indices, values), REFERENCE.divergence(a, b), 3)
    expected = REFERENCE.transform(signal, Bank(100, (5, 20)), 0, 80).at(np.arange(80))
    assert_allclose(amplitudes, expected, atol=1e-3)

    assert_allclose(gpukit.kl_divergence(a, on_b, backend="cuda"), matrix, atol=1e-6)
    hardware.launches.clear()
    assert_allclose(gpukit.kl_divergence(a, on_b), matrix, atol=1e-5)
    assert not hardware.launches
    for bad, cause in [(-a, "below 0"), (a * np.nan, "NaN"), (a * 1j, "complex")]:
        with pytest.raises(gpukit.InputError, match=cause):
            gpukit.kl_divergence(cupy.asarray(bad), b, backend="cuda")


@pytest.mark.parametrize("hardware", [{"memory": 2**40}], indirect=True)
class TestOffsetsPastTwoToThe31:
    """Arrays are sparse in memory, and only the last block of each grid is run."""

    @pytest.fixture(autouse=True)
    def _sparse(self, cuda, hardware):
        self.cuda, self.card, self.hardware = cuda, cuda.card, hardware
        hardware.last_blocks = 1

    def ending_in(self, tail, n, dtype=np.float32):
        """A device array of `n` rows, of which the last are `tail`."""
        array = self.card.empty((n, *np.shape(tail)[1:]), dtype)
        assert array.size > 2**31
        array[n - len(tail) :].set(np.asarray(tail, dtype))
        return array

    def test_frames_and_affinities(self):
        row, n = problems.frames(1, 4096), 2**19 + 2
        given = self.ending_in(3 * row, n)
        assert_allclose(self.cuda.frames(given)[n - 1 :].get(), row, rtol=1e-5)
        found = self.cuda.affinities(given, 32)[n - 1 :].get()
        assert_allclose(found, REFERENCE.affinities(row, 32), atol=1e-4)

    def test_places(self):
        layout, n = Layout.of(problems.islands(1024)), 2**21 + 1
        neighbors, weights = np.arange(1024)[None], np.exp(-np.arange(1024.0))[None] * 0.632
        given = self.ending_in(neighbors, n, np.int32), self.ending_in(weights, n)
        found = self.cuda.place(*given, layout)[n - 1 :].get()
        assert_allclose(found, REFERENCE.place(neighbors, weights, layout), atol=5e-3)

    def test_wavelets(self):
        n, length, tail = 2**21 + 2, 1024, problems.signal(1, 1024)
        windows = self.card.empty((n, length))
        sizes = np.int64(length), np.int64(0), np.int32(length)
        self.card.launch("cut_window", (n, 1), self.ending_in(tail, n), *sizes, windows)
        line = np.linspace(tail[0, :END_SAMPLES].mean(), tail[0, -END_SAMPLES:].mean(), length)
        assert_allclose(windows[n - 1 :].get(), tail - line, atol=1e-3)

        spectra = self.ending_in(np.full((1, 1025), 3 + 4j), n, np.complex64)
        bands, gains = self.card.empty((n, 2048), np.complex64), self.cuda.asarray([[2] * 1025])
        sizes = map(np.int32, (1, 0, 2048))
        self.card.launch("apply_bank", (n, 1), spectra, gains, *sizes, bands)
        assert bands[n - 1].get().tolist() == [6 + 8j] * 1025 + [0] * 1023

        # One row of 1,024, in the last of n frames.
        amplitudes, positions = self.card.empty((n, 1024)), self.card.cupy.zeros((n,), np.int32)
        inputs = bands[n - 1 :], *map(np.int32, (1023, 1, 2048)), positions, np.int64(n), None
        grid = card.blocks(n, 32), 1
        self.card.launch("take_moduli", grid, *inputs, np.int32(256), np.int32(4), amplitudes)
        assert amplitudes[n - 1].get()[-1] == 10

    def test_distances(self):
        n, row = 2**19 + 2, problems.frames(1, 4096)
        table, terms = self.ending_in(row, n), self.card.cupy.zeros((n, 2), np.float32)
        centre, codes = self.card.empty((4096, 2)), self.card.empty((n, 4096))
        sizes = np.int64(n), np.int64(n - 1), np.int32(4096), np.int32(0)
        self.hardware.last_blocks = None
        self.card.launch("find_centre", (128,), table, *sizes, centre)
        assert_allclose(centre.get()[:, 0], row[0] / 2)

        self.hardware.last_blocks = 1
        inputs = table, np.int32(4096), np.int32(4096), centre, np.int32(0), np.int32(0)
        self.card.launch("encode", (n,), *inputs, terms, None, codes, None, None)
        assert_array_equal(codes[n - 1 :].get(), row)

        inputs = terms, terms[:4096], np.int64(4096), np.int32(1)
        products = self.ending_in(-row, n)
        self.card.launch("finish_distances", (n, 1), *inputs, products)
        assert_allclose(products[n - 1 :].get(), row + (row**2).sum() / 4, rtol=1e-5)

    def test_nearest(self):
        """The last of n frames meets the last 8 of n references. Its best so far are 5 and 6."""
        n, rows = 2**21 + 9, problems.frames(9, 4096)
        frames, references = self.ending_in(rows[:1], n), self.ending_in(rows[1:], n)
        products = self.ending_in(np.zeros((1, 1024)), n, np.float16)
        terms = self.card.cupy.zeros((n, 2), np.float32)
        neighbors, found = (self.card.cupy.zeros((n, 2), dtype) for dtype in (np.int32, np.float32))
        found[n - 1].set(np.float32([5, 6]))
        self.card.launch(
            "keep_nearest",
            (n,),
            *(products, *map(np.int32, (1024, n - 8, 8, 1)), terms, terms, np.float32(0)),
            *(None, frames, references, np.int32(1024), np.int32(2), neighbors, found),
        )
        result = neighbors[n - 1 :].get() - np.int32(n - 8), found[n - 1 :].get()
        assert_nearest(result, distances(rows[:1], rows[1:], "euclidean"), 2)

    def test_counts(self):
        n, side = 2**31 + 2, 2**16
        labels = self.ending_in([side, side], n, np.int32)
        counts = self.card.cupy.zeros((side, side), np.uint64)
        grid, size = (card.blocks(n, 256),), np.int32(side)
        self.card.launch("count_pairs", grid, labels, labels, np.int64(n), size, counts)
        places = self.ending_in([[1e9, 1e9], [np.nan, 0]], n, np.float64)
        pixels = map(np.float64, (0, 0, 1))
        self.card.launch("count_places", grid, places, np.int64(n), *pixels, size, counts)
        assert counts[side - 1].get()[-1] == 3
