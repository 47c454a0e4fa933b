"""Format versions."""

from collections.abc import Mapping

from gpukit.errors import InputError
from gpukit.store.folder import Folder


def require_version(store: Folder, attrs: Mapping[str, object], known: int) -> None:
    """Raise InputError unless `attrs`, which were read from `store`, are of version `known`."""
    if attrs.get("format_version") != known:
        raise InputError(
            f"{store} has format version {attrs.get('format_version')}, and this gpukit reads "
            f"version {known}. Upgrade gpukit."
        )
