"""`gpukit.run` on real ECoG through the GPU back ends, against `cpu --exact` on the same map."""

import numpy as np
import pytest

import gpukit
from gpukit.engine.workers import worker_number
from gpukit.simulate import Planted

QUIET = {"report": False, "progress": False}


def same_regions(recording, backend, **options):
    """The run that `backend` fits and places, and the share of its regions that the CPU gives."""
    result = gpukit.run(recording, backend=backend, **options, **QUIET)
    exact = gpukit.run(recording, map=result, backend="cpu", exact=True, **QUIET)
    assert result.info["backend"]["name"] == backend
    assert len(np.unique(exact["region"])) >= 20
    assert exact["region"].min() > 0
    np.testing.assert_allclose(result["novelty"], exact["novelty"], rtol=1e-2, atol=1e-4)
    share = (result["region"] == exact["region"]).mean()
    print(f"{backend}: {share:.2%} of {len(result)} frames, {result.map.n_regions} regions")
    return result, share


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
@pytest.mark.parametrize("preset", ["published", "robust"])
def test_cuda_on_a_piece_of_a_seizure_with_two_cards(real_data, hardware, preset):
    recording = gpukit.read(real_data / "ecog-seizures" / "sz2_ict_clean.mat", sfreq=400, stop=4)
    options = {"train_size": 400, "regions": 30, "workers": 2, "chunk_seconds": 1}
    options |= {"preset": preset, "rate": 400}
    result, share = same_regions(recording, "cuda", **options)
    assert len(result) == 1600
    assert hardware.launches.count(("select_nearest", 1)) > (preset == "published")
    assert share >= 0.99
    # Each card placed frames in its own check, and then in the run.
    assert min(hardware.launches.count(("place_frames", card)) for card in (0, 1)) >= 2


def test_torch_on_a_whole_seizure(real_data, torch):
    recording = gpukit.read(real_data / "ecog-seizures" / "sz2_ict_clean.mat", sfreq=400)
    result, share = same_regions(recording, "torch")
    assert len(result) == 4000
    assert share >= 0.99


def test_cuda_on_a_recording_with_holes(hardware):
    signal = Planted(6, 5, 100).whole()[0]
    signal[1, 100:200] = signal[:, 400:450] = np.nan
    recording = gpukit.read(signal, sfreq=100)
    exact = gpukit.run(recording, backend="cpu", exact=True, train_size=100, regions=8, **QUIET)
    result = gpukit.run(recording, map=exact, **QUIET)
    assert result.info["backend"]["name"] == "cuda"
    assert (result["region"][400:450] == 0).all()
    assert (result["region"] == exact["region"]).mean() >= 0.99


def test_the_workers_of_a_cluster_are_numbered_on_their_host():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "threads_per_worker": 1, "protocol": "tcp", "host": "127.0.0.1"}
    options |= {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=3, **options) as client:
        numbers = [client.submit(worker_number, workers=[w], pure=False) for w in client.nthreads()]
        assert sorted(client.gather(numbers)) == [0, 1, 2]
