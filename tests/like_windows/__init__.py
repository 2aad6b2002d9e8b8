"""A stand-in for Windows, as near as Linux allows. `sitecustomize.py` says what it imitates."""

import os
import signal
from pathlib import Path

CTRL_BREAK = signal.SIGQUIT
CLOSE_WINDOW = signal.SIGUSR2


def environment():
    """For a Python process, and all that it starts."""
    path = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": path, "PYTHONWARNDEFAULTENCODING": "1"}
