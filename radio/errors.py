"""The errors of the radio link."""


class RadioError(Exception):
    """The link cannot go on. The message is the `cause`, and then any `remedy`."""

    def __init__(self, cause: str = "", remedy: str = "", joint: str = ". ") -> None:
        super().__init__(cause + joint + remedy if remedy else cause)
        self.cause, self.remedy = cause, remedy


class SettingError(RadioError, ValueError):
    """An argument or setting cannot be used."""


class MessageError(RadioError):
    """Bytes from a socket are not a message that this release understands."""


class DeadlineError(RadioError):
    """A wait ran out. The message names what it was for."""


class LossError(RadioError):
    """Samples were lost, so the streams have a gap and are no longer aligned. The radios stay open."""


class OverloadError(RadioError):
    """A receiver gets nearly enough to harm it, so every transmitter must stop."""


class LateError(RadioError):
    """A waveform was queued after its samples had gone to the device."""


class Stopped(Exception):
    """A node was asked to stop. This unwinds it, and is no failure."""
