import pytest

from gpukit.backends import get_backend


@pytest.fixture(scope="session", params=["cpu"])
def backend(request):
    """Each back end that can run here."""
    return get_backend(request.param)
