"""Stores that gpukit wrote are read without zarr, and must read as zarr reads them."""

import pickle

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

from gpukit import InputError, read
from gpukit.methods import convert
from gpukit.simulate import Planted
from gpukit.store.arrays import consolidate
from gpukit.store.folder import Folder


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(convert, "_CHUNK_VALUES", 4 * 700)
    Planted(30, channels=4, sfreq=100).write(tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


def test_any_samples_and_channels_are_those_of_zarr(store, monkeypatch):
    truth = 0.1 * zarr.open_array(store / "signal", mode="r")[1:3]
    recording = pickle.loads(pickle.dumps(read(store, channels=["ch2", "ch3"])))
    monkeypatch.delattr(zarr.Array, "__getitem__")
    for start, stop in [(0, 3000), (699, 701), (700, 1400), (5, 6), (2799, 3000)]:
        assert_allclose(recording.read(start, stop), truth[:, start:stop], rtol=1e-6)


@pytest.mark.parametrize("chunks", [(4, 700), (1, 256)])
def test_a_store_that_its_user_has_compressed(store, chunks):
    before, old = read(store).read(), zarr.open_array(store / "signal", mode="r")
    alike = {"attributes": dict(old.attrs), "dimension_names": ["channel", "sample"]}
    group = zarr.open_group(store, mode="r+", use_consolidated=False)
    group.create_array("signal", data=old[:], chunks=chunks, overwrite=True, **alike)
    consolidate(Folder(store), "")
    assert np.array_equal(read(store).read(), before)


@pytest.mark.parametrize("harm", [lambda b: b[:-9], lambda b: b[:50] + b"?!" + b[52:], None])
def test_a_chunk_that_is_damaged_or_lost_later_is_never_read_as_signal(store, harm):
    recording, chunk = read(store), store / "signal/c/0/2"
    chunk.write_bytes(harm(chunk.read_bytes())) if harm else chunk.unlink()
    with pytest.raises(InputError, match=r"a\.zarr is damaged"):
        recording.read(1500, 1600)
