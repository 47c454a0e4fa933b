"""Every kernel on arrays of more than 2**31 values, in emulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit.backends import Layout, choice
from gpukit.backends.bank import END_SAMPLES
from gpukit.backends.cuda import wavelets
from gpukit.backends.reference import distances
from gpukit.backends.whitener import Whitener
from tests.backends import problems
from tests.backends.problems import REFERENCE, assert_nearest


@pytest.mark.parametrize("hardware", [{"memory": 2**40}], indirect=True)
class TestOffsetsPastTwoToThe31:
    """Arrays are sparse in memory, and only the last block of each grid is run."""

    @pytest.fixture(autouse=True)
    def _sparse(self, hardware):
        cuda = choice.start("cuda", "cuda:0")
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

    def test_smoothing(self):
        """The last of n rows is made of the last of n rows, which holds 0, 1, 2 and so on."""
        n, row = 2**23 + 1, np.arange(256.0)
        given, last = self.ending_in([row], n), np.broadcast_to(n - 1, (n, 1))
        found = self.cuda.means(given, last, np.broadcast_to(2, (n, 1)))
        assert_array_equal(found[n - 1].get(), row)
        assert_array_equal(self.cuda.medians(given, last)[n - 1].get(), row)
        whitener = Whitener(0 * row, 0 * row + 1, np.eye(256, 255), np.eye(255), np.array([0, 1]))
        assert_allclose(self.cuda.whiten(given, whitener)[n - 1].get(), row, atol=0.01)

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
        rows, gains = self.card.empty((n, 2048), np.complex64), self.cuda.asarray([[2] * 2048])
        inputs = spectra, np.int32(n), np.int32(1025), gains, self.card.take([0], np.int32)
        self.card.launch("apply_bank", (n, 1), *inputs, np.int32(0), np.int32(2048), rows)
        assert rows[n - 1].get().tolist() == [6 + 8j] * 1024 + [0] * 1024

        # The last of 2**20 nodes of a row, which is the last of 2,049.
        nodes, width = self.card.empty((2**20, 2049), np.complex64), np.int32(2049)
        sizes = map(np.int32, (2048, 1, 2**20, 0, 2**20))
        row = self.card.take(np.full((1, 2**20), 6 + 8j), np.complex64)
        self.card.launch("keep_nodes", (2**15, 1), row, *sizes, width, nodes)
        assert nodes[2**20 - 1].get()[-1] == 6 + 8j

        # Each of 1,024 bands reads that node, for the last of n frames.
        table = self.card.take([[2048, 2049, 0]] * 1024, np.int64)
        samples = self.card.take(np.full(n, 2**20 - 1), np.int32)
        inputs, out = (nodes, table, np.int32(1), np.int32(1024), samples, None), windows
        self.card.launch("take_amplitudes", (n,), *inputs, out)
        assert_array_equal(out[n - 1].get(), 10)
        rest = None, np.float32(0), out, *wavelets.Rounding()
        self.card.launch("take_frames", (n,), *inputs, *rest)
        assert_array_equal(out[n - 1].get(), 1 / 1024)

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
        products = self.ending_in(np.zeros((1, 1024)), n)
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

    def test_default_search(self):
        """The last of n frames against the last of n references, by the Euclidean metric."""
        n, (frame, reference) = 2**21 + 9, problems.frames(2, 1024)
        frames, codes = self.ending_in([frame], n), self.ending_in([reference], n)
        centre, terms = self.card.cupy.zeros((1024, 2), "f4"), self.card.cupy.zeros((n, 2), "f4")
        order, operands = self.card.take(np.full(n, n - 1), "i4"), self.card.empty((n, 1032), "f2")
        size, kl, one, pitch = np.int32(1024), np.int32(0), np.float32(1), np.int32(1032)
        inputs = codes, size, size, terms, order, centre, kl, one, one, pitch
        self.card.launch("round_references", (n,), *inputs, operands)
        assert_array_equal(operands[n - 1].get()[:1024], np.float16(2 * reference))
        inputs = frames, size, centre, kl, one, pitch
        self.card.launch("round_frames", (n,), *inputs, terms, operands)
        assert_array_equal(operands[n - 1].get()[:1024], np.float16(8192 * frame))

        found = self.card.empty((n, 1), np.int32), self.card.empty((n, 1))
        self.card.launch(
            "select_nearest",
            (n,),
            *(self.ending_in(np.ones((1, 1024)), n), np.int32(256), size, order, terms, one),
            *(np.int32(0), np.int32(1), frames, size, codes, size, kl, *found),
        )
        assert found[0][n - 1].get() == n - 1
        assert_allclose(found[1][n - 1].get(), np.linalg.norm(frame - reference), rtol=1e-5)

    def test_pairs(self):
        n, least = 2**29 + 1, self.card.empty((2**29 + 1, 1), np.float64)
        products = self.ending_in([np.arange(16).reshape(4, 4)], n)
        moduli = self.card.empty((n, 1))
        self.card.launch("moduli_of_floats", (n, 1), products, np.int32(2), moduli)
        assert_allclose(moduli[n - 1].get(), np.hypot(1 + 11, 9 - 3))

        curves, squares = self.ending_in([[[1, 2], [3, 5]]], n, "f8"), self.card.empty((n, 2), "f8")
        self.card.launch("square_curves", (n,), curves, np.int32(2), np.int32(2), squares)
        products = self.ending_in([[[10, 17], [17, 29]]], n, np.float64)
        inputs = products, curves, curves, squares, squares, *map(np.int32, (2, 2, 0, 0))
        outputs = least, self.card.empty((n, 1), np.int32), self.card.empty((n, 1), np.int8)
        self.card.launch("keep_least", (n, 1), *inputs, np.float64(1e-6), *outputs)
        assert least[n - 1].get() == 5
