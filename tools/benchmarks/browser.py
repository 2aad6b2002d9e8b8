"""Headless Chromium, through the few WebDriver calls that the live page's test and benchmark need."""

import base64
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-dev-shm-usage"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # so that a page can need nothing else
)
_PATIENCE_S = 120.0


def find_chromium() -> tuple[str, str] | None:
    """The browser and its driver."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    return (browser, driver) if browser and driver else None


class Browser:
    def __init__(self, address: str, program: str, driver_id: int) -> None:
        self.driver_id, self._address = driver_id, address
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        options = {"binary": program, "args": [*_FLAGS, *["--no-sandbox"] * as_root]}
        wanted = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "WARNING"}}
        self._address += "/" + self.call("", capabilities={"alwaysMatch": wanted})["sessionId"]

    def call(self, path: str, verb: str = "POST", **fields: Any) -> Any:
        request = Request(self._address + path, json.dumps(fields).encode() if verb == "POST" else None)
        request.method = verb
        with build_opener(ProxyHandler({})).open(request, timeout=_PATIENCE_S) as answer:
            return json.load(answer)["value"]

    def devtools(self, command: str, **parameters: Any) -> Any:
        return self.call("/goog/cdp/execute", cmd=command, params=parameters)

    def open(self, address: str, width: int = 1366, height: int = 768) -> None:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.devtools("Emulation.setDeviceMetricsOverride", **size)
        self.call("/url", url=address)

    def value(self, expression: str) -> Any:
        return self.call("/execute/sync", script=f"return {expression}", args=[])

    def wait_for(self, expression: str) -> Any:
        deadline = time.monotonic() + _PATIENCE_S
        while not (value := self.value(expression)):
            if time.monotonic() > deadline:
                text = self.value("document.body.innerText")
                raise TimeoutError(f"waited {_PATIENCE_S:g} s for {expression}, and the page says: {text}")
            time.sleep(0.1)
        return value

    def complaints(self) -> list[str]:
        """The console's errors and warnings, since the last call."""
        return [entry["message"] for entry in self.call("/se/log", type="browser")]

    def save_picture(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("/screenshot", "GET")))


@contextmanager
def open_browser(program: str, driver: str) -> Iterator[Browser]:
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder) / "log").open("wb") as output:
        process = subprocess.Popen([driver, "--port=0"], stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + _PATIENCE_S
            while not (port := re.search(r"successfully on port (\d+)", log.read_text())):
                if time.monotonic() > deadline or process.poll() is not None:
                    raise TimeoutError(f"chromedriver did not start: {log.read_text()}")
                time.sleep(0.05)
            browser = Browser(f"http://127.0.0.1:{port[1]}/session", program, process.pid)
            try:
                yield browser
            finally:
                browser.call("", "DELETE")
        finally:
            process.terminate()
            process.wait(_PATIENCE_S)
