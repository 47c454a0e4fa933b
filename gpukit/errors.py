"""The errors that users can mend."""

GO_ON = "The finished work is kept: run the same command again to go on."


class InputError(ValueError):
    """A file, setting or array that cannot be used.

    The message is one paragraph that names the input, the cause and, if there is one, the remedy.
    The command line prints it and exits with status 2.
    """


class UnknownOption(InputError, TypeError):
    """A keyword that the function does not take."""


class Interruption(InputError):
    """A cause outside the input and the options, such as lost storage. The same call goes on."""


class NoResult(InputError):
    """The data and the settings can give no result, so no work on them is worth keeping."""


def install_advice(extra: str) -> str:
    """The command that installs one of gpukit's extras, from any folder.

    It names the extra's packages, since no index has gpukit itself.
    """
    from importlib import metadata

    try:
        listed = [line.partition(";") for line in metadata.requires("gpukit") or []]
    except metadata.PackageNotFoundError:
        listed = []
    packages = [f'"{name.strip()}"' for name, _, marker in listed if f"'{extra}'" in marker]
    if not packages:
        return f'pip install ".[{extra}]" in the folder of gpukit'
    return f"pip install {' '.join(packages)}"


def missing_extra(what: str, extra: str) -> InputError:
    """The error for `what`, such as "--scheduler needs distributed", which `extra` brings."""
    return InputError(f"{what}, of the extra gpukit[{extra}]. Run: {install_advice(extra)}")
