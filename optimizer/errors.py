"""The package's exceptions."""


class OptimizerError(Exception):
    """Base of every error that the optimizer raises."""


class ProblemError(OptimizerError, ValueError):
    """An argument is malformed, or asks for something that no design can do.

    `sensor` is the index of the sensor at fault, or None when no single one is.
    """

    def __init__(self, message: str, sensor: int | None = None) -> None:
        super().__init__(message)
        self.sensor = sensor


class SchemeError(OptimizerError):
    """A user's scheme raised an exception, or returned a design that is malformed or overspends."""
