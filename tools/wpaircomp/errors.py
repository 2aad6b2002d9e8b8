"""The errors that the command reports without a traceback."""


class WpaircompError(Exception):
    """Something went wrong. The message is the `cause`, and then any `remedy`."""

    exit_status = 1

    def __init__(self, cause: str = "", remedy: str = "", joint: str = ". ") -> None:
        super().__init__(cause + joint + remedy if remedy else cause)
        self.cause, self.remedy = cause, remedy


class InputError(WpaircompError, ValueError):
    """A file, flag or argument cannot be used. The message names it and gives the remedy."""

    exit_status = 2


class RunError(WpaircompError):
    """Work that began on good input could not be finished."""
