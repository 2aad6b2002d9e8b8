"""The errors that the command reports without a traceback."""


class WpaircompError(Exception):
    """Something went wrong, and the message says what."""

    exit_status = 1


class InputError(WpaircompError, ValueError):
    """A file, flag or argument cannot be used. The message names it and gives the remedy."""

    exit_status = 2


class RunError(WpaircompError):
    """Work that began on good input could not be finished."""
