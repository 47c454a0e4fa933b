import numpy as np
import pytest

from gpukit import InputError, sweep
from gpukit.engine.budget import memory_allowed
from gpukit.engine.options import ask
from gpukit.methods.statemap.settings import OPTIONS, Settings


def asked(config=None, **keywords):
    return ask(OPTIONS, {"config": config, **keywords})


@pytest.mark.parametrize(
    ("text", "expected"),
    [("4GB", 4e9), ("1.5 gb", 1.5e9), ("500M", 5e8), ("2GiB", 2**31), (10**9, 1e9), (2e9, 2e9)],
)
def test_sizes(text, expected):
    assert asked(memory=text)["memory"] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "lots"}, "--memory must be a size"),
        ({"memory": "GB"}, "--memory must be a size"),
        ({"memory": "9" * 400}, "--memory must be a size"),
        ({"seed": 10**400}, "--seed must be"),
        ({"workers": 0}, "--workers must be a whole number from 1 to 4,096; got 0"),
        ({"train_size": 100.5}, "--train-size must be a whole number"),
        ({"rate": float("nan")}, "--rate must be a number from 0.0001"),
        ({"seed": -1}, "--seed must be"),
        ({"exact": "no"}, "--exact must be true or false"),
        ({"freqs": (40, 1, 25)}, "--freqs must be two rising ends"),
        ({"preset": "best"}, "--preset must be published"),
        ({"regions": 5, "sigma": 1}, "not both"),
        ({"perplexty": 5}, "Did you mean 'perplexity'"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        asked(**options)


def test_numpy_numbers_become_plain_ones():
    given = asked(seed=np.int64(3), freqs=np.array([1, 40, 10]))
    assert repr(given) == "{'seed': 3, 'freqs': (1.0, 40.0, 10)}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keywords_win_over_a_config_file(tmp_path, encoding):
    lines = ["train-size = 500", "seed = 3", "regions = 9", 'exclude = ["Cz"]', 'memory = "2GB"']
    (tmp_path / "run.toml").write_bytes("\r\n".join(lines).encode(encoding))
    options = asked(tmp_path / "run.toml", seed=0, sigma=1.5, train_size=None)
    assert options == {"train_size": 500, "sigma": 1.5, "seed": 0, "exclude": ["Cz"], "memory": 2e9}
    assert (Settings.of(options).regions, Settings.of({}).regions) == (None, 60)


@pytest.mark.parametrize(
    "text",
    ["seed = ", "sede = 1", "seed = 'one'", "out = 3", "a = " + "[" * 5000, None],
    ids=range(6),
)
def test_a_bad_config_file_is_named(tmp_path, text):
    if text:
        (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=r"bad\.toml"):
        asked(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 5000, "slurm/job/step/memory.max": "max"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 5000}),
        ("0::/outside", {"memory.max": 5000}),
    ],
)
def test_the_default_memory_is_the_cgroups(tmp_path, line, limits):
    (tmp_path / "own").write_text(f"{line}\n")
    for name, limit in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    assert memory_allowed(tmp_path, tmp_path / "own") == 5000


def test_what_a_sweep_varies_wins_over_a_config_file(tmp_path):
    (tmp_path / "run.toml").write_text("regions = 10")
    table = np.random.default_rng(0).random((60, 4))
    runs = sweep(features=table, config=tmp_path / "run.toml", over={"sigma": [2]}, progress=False)
    assert runs[(2,)].map.settings["sigma"] == 2
