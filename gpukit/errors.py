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
