"""The package's exceptions."""


class OptimizerError(Exception):
    """Base of every error that the optimizer raises."""


class ProblemError(OptimizerError, ValueError):
    """An argument is malformed, or asks for something that no design can do.

    `sensor` is the index of the sensor at fault, or None when no single one is. `reason` is the
    message without its remedy, and with "this sensor" for the index, for a caller who counts differently.
    """

    def __init__(self, message: str, sensor: int | None = None, reason: str = "") -> None:
        super().__init__(message)
        self.sensor, self.reason = sensor, reason or message


class NoResponseError(OptimizerError):
    """No beam that was tried raised a rectenna's DC clearly above its meter's floor."""


class SchemeError(OptimizerError):
    """A user's scheme raised an exception, or returned a design that is malformed or overspends.

    `fault` is what the `scheme` of that name did, and `draw` is its index in a batch of several, or None.
    """

    def __init__(self, fault: str = "", scheme: str | None = None, draw: int | None = None) -> None:
        where = "" if draw is None else f", on draw {draw},"
        super().__init__(fault if scheme is None else f"the scheme {scheme!r}{where} {fault}")
        self.fault, self.scheme, self.draw = fault, scheme, draw
