"""The live page in headless Chromium."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import wpaircomp
from benchmarks.browser import find_chromium, open_browser

NAME = "<img src=x onerror=alert(1)>$$b$$"
VERDICT = "document.getElementById('verdict').textContent"
LOG_PAUSES = """(() => {
  const wait = window.setTimeout;
  window.pauses = [];
  window.setTimeout = (then, ms, ...more) => {
    if (then === follow) pauses.push([Date.now(), ms, document.getElementById('verdict').textContent]);
    return wait(then, ms, ...more);
  };
})()"""
DRAWN = """Object.fromEntries([...plots].filter(([, one]) => one.source && one.figure.offsetHeight)
  .map(([name, one]) => [name, one.source.get_length()]))"""


@pytest.fixture(scope="module")
def browser():
    if not (programs := find_chromium()):
        assert not os.environ.get("WPAIRCOMP_REQUIRE_CHROMIUM"), "Chromium or chromedriver is missing"
        pytest.skip("it needs Chromium and chromedriver")
    with open_browser(*programs) as opened:
        yield opened


@pytest.fixture
def open_page(browser, free_port):
    """Starts `wpaircomp watch`, and opens the address that it prints."""
    started = []

    def begin(folder):
        words = [sys.executable, "-m", "wpaircomp", "watch", str(folder), "--port", str(free_port())]
        started.append(subprocess.Popen(words, stdout=subprocess.PIPE, text=True))
        browser.open(re.search(r"http://127\S+", started[0].stdout.readline())[0])
        return started[0]

    yield begin
    browser.open("about:blank")
    for process in started:
        process.kill()
        process.communicate(timeout=30)


def paused_s(browser, since_s, text):
    """How long the page chose to wait from that time until it showed the text, as if it had a free core."""
    browser.wait_for(f"pauses.some(([at, , shown]) => at > {1e3 * since_s} && shown.includes({text!r}))")
    pauses = browser.value("pauses")
    first = max(sum(at <= 1e3 * since_s for at, _, _ in pauses) - 1, 0)  # the one that was under way
    last = next(place for place in range(first + 1, len(pauses)) if text in pauses[place][2])
    return sum(ms for _, ms, _ in pauses[first:last]) / 1e3


@pytest.mark.slow
def test_it_shows_a_sensor_that_is_switched_off_and_its_return(browser, open_page, tmp_path):
    """A delay is the air time that the link took to find out, and the page's own pauses.

    Load adds to neither. The run is held at those rounds, so that the page cannot miss them.
    """
    (table := tmp_path / "table.csv").write_text(f"t,a,{NAME}\n" + "".join(f"{t},1,{t}\n" for t in range(12)))
    folder, seen, server = tmp_path / "run", {}, []
    fault = {"kind": "sensor-off", "node": NAME, "round": 4, "rounds": 2}

    def look(number, values):
        log = folder / "rounds.jsonl"
        entry = json.loads(log.read_text().splitlines()[-1])
        is_there = entry["sensors"][1]["contributed"]
        if number == 1:
            server.append(open_page(folder))
            browser.wait_for(f"{VERDICT}.includes('The link is well') || {VERDICT}.includes('No round for')")
            browser.value(LOG_PAUSES)
            browser.wait_for("pauses.length")
        if is_there and "gone" not in seen:
            seen["last"] = entry["cycle"]
        elif "gone" not in seen:
            seen["gone"] = entry["cycle"]
            seen["paused_s"] = paused_s(browser, log.stat().st_mtime, f"{NAME} is missing")
            assert browser.value("document.querySelector('tr.bad td').textContent") == NAME
        elif is_there and "back" not in seen:
            seen["back"] = browser.wait_for("byId('events').textContent.includes(' is back')")
            assert not browser.value("document.querySelector('tr.bad')")

    flags = {"data": table, "antennas": 2, "scheme": "direct", "out": folder, "on_round": look}
    summary = wpaircomp.run({"faults": [fault], "link": {"timeout_s": 240}}, **flags).summary
    air_s = (seen["gone"] - seen["last"]) * summary["round_interval_s"]
    assert "back" in seen and air_s + seen["paused_s"] < 2

    browser.wait_for(f"{VERDICT}.startsWith('Finished') && plots.get('errors').source.get_length() == 12")
    assert browser.value("byId('origin').textContent") == "Simulated (loopback)"
    assert f"{NAME} was left out" in browser.value("byId('warnings').textContent")
    drawn = browser.value(DRAWN)
    assert drawn.pop("symbols") == drawn.pop("symbol_errors") > 10
    assert drawn == {"errors": 12, "gains": 2, "spectrum": 64, "levels": 2}
    assert browser.value("[document.images.length, document.documentElement.scrollWidth <= 1366]") == [
        0,
        True,
    ]
    assert browser.complaints() == []

    server[0].send_signal(signal.SIGINT)
    assert server[0].wait(60) == 0
    browser.wait_for("byId('message').textContent.startsWith('No answer')")
    assert browser.value(VERDICT).startswith("Finished")


@pytest.mark.slow
def test_it_shows_a_charge(browser, open_page):
    browser.complaints()
    open_page(Path(__file__).resolve().parents[2] / "stored" / "charge-format-1")
    assert browser.wait_for(f"globalThis.follow && plots.get('dc')?.source && {DRAWN}") == {"dc": 2}
    assert browser.value(VERDICT) == "Finished" and "Measured DC" in browser.value(
        "byId('headings').innerText"
    )
    assert browser.complaints() == []
