import shlex
import tomllib
from importlib import metadata
from pathlib import Path

import pytest

from gpukit.errors import install_advice

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize("extra", ["cuda13", "egi", "s3"])
def test_install_advice_names_the_packages_that_the_project_declares(extra):
    pip, install, *packages = shlex.split(install_advice(extra))
    assert (pip, install) == ("pip", "install")
    assert sorted(packages) == sorted(PROJECT["optional-dependencies"][extra])


def test_a_checkout_that_is_not_installed_is_told_to_install_itself(monkeypatch):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "requires", absent)
    assert install_advice("mef").startswith('pip install ".[mef]" in')
