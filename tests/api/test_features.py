"""The user's own features, and the store of `gpukit.features`."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.spatial.distance import cdist

import gpukit
from gpukit import InputError
from gpukit.methods.statemap import features as feature_store
from gpukit.methods.statemap import tables
from tests.pipeline.support import QUIET, majority_accuracy, planted, run, stamps
from tests.recording.writers import signal_store

SMALL = {"train_size": 90, "perplexity": 10, "regions": 3} | QUIET


def clusters(n, seed=0, width=6):
    """Rows around three centres, and each row's centre."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=n)
    return (1 + 8 * np.eye(3, width)[labels] + rng.random((n, width))).astype("f4"), labels


@pytest.fixture(scope="module")
def fitted():
    return gpukit.run(features=clusters(600)[0], **SMALL)


def test_kl_ignores_the_scale_of_a_row(fitted):
    rows, labels = clusters(300, seed=1)
    scaled = fitted.map.apply(features=rows * np.geomspace(1e-3, 1e3, 300)[:, None], **QUIET)
    assert majority_accuracy(fitted.region, clusters(600)[1], scaled.region, labels) == 1
    nearest = gpukit.kl_divergence(rows, fitted.map.training).min(axis=1)
    np.testing.assert_allclose(scaled.novelty, nearest, atol=1e-5)
    np.testing.assert_array_equal(scaled.time, np.arange(300))


def test_euclidean_takes_rows_as_they_are(tmp_path):
    rows, labels = clusters(400)
    rows -= 5
    rows[7], rows[9, 5] = np.nan, np.inf
    with pytest.raises(InputError, match=r"Row 0, column 0 .* metric='euclidean'"):
        gpukit.fit(features=rows, out=tmp_path)
    result = gpukit.run(None, tmp_path, features=rows, metric="euclidean", rate=20, **SMALL)

    assert np.flatnonzero(result.region == 0).tolist() == [7]
    assert majority_accuracy(result.region, labels, result.region, labels) == 399 / 400
    nearest = cdist(rows[10:], result.map.training).min(axis=1)
    np.testing.assert_allclose(result.novelty[10:], nearest, atol=5e-3)
    np.testing.assert_allclose(result.time, np.arange(400) / 20)
    assert result.report().stat().st_size > 10_000


@pytest.mark.parametrize("kind", ["dask", "zarr", "zarr path", "npy", "xarray", "cube", "pandas"])
def test_every_kind_of_array_gives_the_same(fitted, tmp_path, kind):
    rows = clusters(600)[0]
    np.save(tmp_path / "rows.npy", rows)
    stored = zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(70, 4))
    table = {
        "dask": da.from_array(rows.astype("f8"), (110, 3)),
        "zarr": stored,
        "zarr path": tmp_path / "rows.zarr",
        "npy": tmp_path / "rows.npy",
        "xarray": xr.DataArray(rows).chunk(100),
        "cube": rows.reshape(600, 2, 3),
        "pandas": xr.DataArray(rows).to_pandas(),
    }[kind]
    np.testing.assert_array_equal(fitted.map.apply(table, **QUIET).region, fitted.region)


def test_a_table_is_never_held_whole(monkeypatch):
    class Endless:
        shape, dtype = (40_000, 400), np.dtype("f8")

        def __getitem__(self, rows):
            row = np.arange(*rows.indices(self.shape[0]))[:, None]
            return 2 + np.sin(row // 1000 % 3 * np.arange(400)) + np.sin(row) / 10

    monkeypatch.setattr(tables, "_SPAN_BYTES", 1 << 20)
    monkeypatch.setattr("gpukit.methods.statemap.results._SAMPLE_FRAMES", 100)
    for module in ("coarse", "fitting", "overview"):
        monkeypatch.setattr(f"gpukit.states.{module}._PIECE_VALUES", 1 << 18)
    monkeypatch.setattr("gpukit.states.overview._MOST_BINS", 1000)
    monkeypatch.setattr("gpukit.methods.statemap.states.cells._SCALE_VALUES", 1 << 18)
    options = {"train_size": 20, "sigma": 1, "workers": 1} | QUIET
    # Imports and compiling are not to count.
    gpukit.run(features=Endless()[:3000], **options)
    tracemalloc.start()
    try:
        result = gpukit.run(features=Endless(), **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(result) == 40_000 and peak < 40_000 * 400 * 4


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones(9), r"shape \(frames, features\)"),
        (np.ones((0, 6)), r"shape \(0, 6\)"),
        (np.ones((9, 6), complex), "real numbers"),
        (np.ones((9, 5)), "made for 6 features"),
        ("missing.npy", "does not exist"),
        (__file__, "holds no features"),
    ],
)
def test_a_bad_table_is_refused(fitted, table, message):
    with pytest.raises(InputError, match=message):
        fitted.map.apply(features=table, **QUIET)


def test_the_feature_store(tmp_path, monkeypatch):
    signal, store = planted(), tmp_path / "features.zarr"
    signal[:, 300:340] = np.nan
    path, names = tmp_path / "signal.zarr", list("abcdefgh")
    signal_store(path, signal, names, 64, [(0, 1000 / 64), (50, 920 / 64)])
    monkeypatch.setattr(feature_store, "_CHUNK_BYTES", 20_000)
    options = {"rate": 32, "freqs": (2, 24, 6), "progress": False}
    found = gpukit.features(path, store, **options)

    direct = run(path, None, sfreq=None, rate=32, chunk_seconds=None)
    sample = xr.open_zarr(f"{direct.path}/result.zarr", group="sample")
    assert found.channel.values.tolist() == names and len(sample.frame) == len(found.time) == 960
    np.testing.assert_allclose(found.freq, np.geomspace(2, 24, 6))
    np.testing.assert_allclose(found.amplitude, sample.amplitude, rtol=1e-5)
    applied = direct.map.apply(features=found, **QUIET)
    for name in ("time", "segment", "source"):
        np.testing.assert_array_equal(applied[name], direct[name])
    assert np.mean(applied.region == direct.region) > 0.99
    for unnamed in ([str(store)], found.amplitude.values):
        np.testing.assert_array_equal(direct.map.apply(unnamed, **QUIET).region, applied.region)

    (store / "amplitude/c/1/0/0").write_bytes(b"torn off")
    with pytest.raises(InputError, match=r"features\.zarr cannot be read"):
        gpukit.fit(features=store)
    (store / "amplitude/c/1/0/0").unlink()
    with pytest.raises(InputError, match="unfinished or damaged"):
        gpukit.fit(features=store)
    before = stamps(store, "time/c/*")
    mended = gpukit.features(path, store, **options)
    np.testing.assert_allclose(mended.amplitude, sample.amplitude, rtol=1e-5)
    assert len(before.items() - stamps(store, "time/c/*").items()) == 1
    with pytest.raises(InputError, match="holds something else"):
        gpukit.features(path, store, **options | {"rate": 16})
