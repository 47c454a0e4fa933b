"""Choosing a back end, the check on first use, and `gpukit doctor`."""

import sys

import pytest

from gpukit import InputError, cli
from gpukit.backends import choice, cuda, get_backend
from gpukit.backends.check import Mismatch, compare
from gpukit.backends.cuda import card, setup
from tests.emulator.strict_cupy import CUDARuntimeError


@pytest.fixture
def machine(monkeypatch):
    """Sets the driver's CUDA version and the CuPy wheels that are found. There is no torch."""
    monkeypatch.setattr(choice, "_opened", {})
    import scipy.signal  # noqa: F401 - it cannot be imported once torch is None.

    monkeypatch.setitem(sys.modules, "torch", None)

    def pretend(driver=None, wheels=()):
        for module in (setup, cuda):
            monkeypatch.setattr(module, "driver_version", lambda: driver)
        monkeypatch.setattr(setup, "installed_wheels", lambda: list(wheels))

    pretend()
    return pretend


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def doctor(capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(["doctor"])
    return stop.value.code, " ".join("".join(capsys.readouterr()).split())


def test_with_neither_library_auto_is_quietly_the_cpu(machine, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert get_backend() is get_backend("auto", None) is get_backend("cpu")
    assert not capsys.readouterr().err
    with pytest.raises(InputError, match=r"CuPy, which is not installed.*cuda13.*no NVIDIA driver"):
        get_backend("cuda")
    with pytest.raises(InputError, match="PyTorch, which is not installed"):
        get_backend("torch")
    with pytest.raises(InputError, match="--device 0 asks for a GPU"):
        get_backend("auto", 0)
    status, text = doctor(capsys)
    assert status == 0
    assert all(part in text for part in ("cpu ok", "cuda absent", "torch absent", "chooses cpu"))


@pytest.mark.parametrize(("driver", "extra"), [((12, 4), "cuda12"), ((14, 0), "cuda13")])
def test_a_card_without_cupy_is_pointed_out(machine, monkeypatch, capsys, driver, extra):
    machine(driver)
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert get_backend().name == "cpu"
    assert f"`{extra}`" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("driver", "status", "remedy"),
    [
        (None, 35, "no NVIDIA driver"),
        ((13, 0), 100, "CUDA_VISIBLE_DEVICES"),
        ((12, 4), 35, "pip uninstall cupy-cuda13x.*cuda12"),
        ((11, 8), 35, "update it to 525"),
        ((13, 0), 803, "status 803.*nvidia-smi"),
    ],
)
def test_cupy_without_a_device_names_the_remedy(hardware, machine, driver, status, remedy):
    machine(driver, ["cupy-cuda13x"])
    sys.modules["cupy"].cuda.runtime.getDeviceCount = raising(CUDARuntimeError(status))
    with pytest.raises(InputError, match=f"CuPy is installed.*no CUDA device.*{remedy}"):
        get_backend("cuda")
    assert get_backend().name == "cpu"


def test_the_real_cupy_says_that_there_is_no_driver(need, monkeypatch):
    need("cupy")
    if cuda.driver_version():
        pytest.skip("this machine has an NVIDIA driver")
    monkeypatch.setattr(choice, "_opened", {})
    with pytest.raises(InputError, match=r"CuPy is installed.*no NVIDIA driver"):
        get_backend("cuda")
    assert setup.installed_wheels()[0].startswith("cupy")


def test_a_missing_cuda_library_names_the_remedy(hardware, machine, capsys):
    machine((13, 1), ["cupy-cuda12x"])
    sys.modules["cupy"].dot = raising(ImportError("libcublas.so.12: cannot open shared object"))
    with pytest.raises(InputError, match=r"libcublas.*pip uninstall cupy-cuda12x.*cuda13"):
        get_backend("cuda")
    assert "cuda broken" in doctor(capsys)[1]


@pytest.mark.parametrize("hardware", [{"memory": 10_000}], indirect=True)
def test_a_full_card_says_so(hardware, machine):
    with pytest.raises(InputError, match="memory is full"):
        get_backend("cuda")


@pytest.mark.parametrize("hardware", [{"cards": 2}], indirect=True)
def test_auto_takes_a_card_and_checks_it_once(hardware, machine):
    assert get_backend() is get_backend("cuda", 0)
    checked = len(hardware.launches)
    assert {name for name, _ in hardware.launches} == set(
        next(iter(hardware.machines.values())).kernels
    )
    assert get_backend("cuda").name == "cuda"
    assert len(hardware.launches) == checked
    with pytest.raises(InputError, match="no GPU 2: the cuda back end sees 2"):
        get_backend("auto", 2)


@pytest.mark.parametrize("hardware", [{"cards": 3}], indirect=True)
def test_workers_share_out_the_cards_that_work(hardware, machine, capsys):
    hardware.used[2] = hardware.memory
    taken = [choice.share_out("auto", None, lambda n=n: n).card.number for n in range(6)]
    assert taken == [0, 1, 0, 0, 1, 0]
    assert capsys.readouterr().err.count("Leaving one GPU out") == 1
    assert choice.share_out("cuda", 1, lambda: 0).card.number == 1


@pytest.mark.parametrize("hardware", [{"cards": 3}], indirect=True)
def test_a_worker_opens_only_its_own_card(hardware, machine):
    assert choice.share_out("auto", None, lambda: 2).card.number == 2
    assert hardware.opened == {2}


def test_a_card_older_than_turing_is_told_to_take_cuda_12(machine, monkeypatch):
    machine((13, 0), ["cupy-cuda13x"])
    monkeypatch.setattr(setup, "oldest_capability", lambda: (7, 0))
    assert "uninstall cupy-cuda13x`, then install gpukit's extra `cuda12`" in setup.remedy()


def test_wrong_answers_stop_a_run_and_the_doctor(hardware, machine, monkeypatch, capsys):
    launch = card.Card.launch

    def forgetful(self, name, *arguments):
        return None if name == "find_affinities" else launch(self, name, *arguments)

    monkeypatch.setattr(card.Card, "launch", forgetful)
    with pytest.raises(Mismatch, match=r"Emulated GPU.*affinities nan.*gpukit doctor"):
        get_backend("auto")
    status, text = doctor(capsys)
    assert status == 2
    assert "cuda wrong" in text
    assert text.count("FAILED") == 1


@pytest.mark.parametrize(
    "operation", ["frames", "divergence", "affinities", "place", "products", "wavelet_frames"]
)
def test_the_check_notices_an_error_of_one_percent(operation, monkeypatch):
    backend = choice.start("cpu", "cpu")
    right = getattr(backend, operation)
    monkeypatch.setattr(backend, operation, lambda *given: 1.01 * right(*given))
    failed = [one.operation.replace(" ", "_") for one in compare(backend) if not one.passed]
    assert any(name.startswith(operation) for name in failed)
    # Phase moduli are made from products.
    assert len(failed) == (3 if operation == "products" else 1)


@pytest.mark.parametrize(
    ("record", "nvidia", "expected"),
    [
        ("cuda: Optional[str] = None\nhip: Optional[str] = None", True, False),
        ("cuda: Optional[str] = '13.0'", True, True),
        ("cuda: Optional[str] = '13.0'", False, False),
        ("cuda = None\nhip = '6.4'", False, True),
    ],
)
def test_torch_is_not_imported_in_vain(tmp_path, monkeypatch, record, nvidia, expected):
    (tmp_path / "torch").mkdir()
    (tmp_path / "torch" / "__init__.py").write_text("raise AssertionError")
    (tmp_path / "torch" / "version.py").write_text(record)
    monkeypatch.delitem(sys.modules, "torch", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    assert choice._torch_may_have_gpu(nvidia) is expected


@pytest.mark.parametrize(("name", "device"), [("gpu", None), ("cpu", -1), ("auto", "0")])
def test_nonsense_is_refused(name, device):
    with pytest.raises(InputError, match=r"no back end|GPU's number"):
        get_backend(name, device)
