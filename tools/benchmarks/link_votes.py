"""Wrong votes against the Doppler shift, with and without coherence: `python -m benchmarks.link_votes`.

Twelve sensors on their own crystals have batteries, and the timing of real radios. Every way takes one
payload for 880 votes. The vote by energy is that of examples/majority_vote.py, and its batteries are set so
that it spends on its payloads what `sign` does.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wpaircomp
from benchmarks.console import print_table
from benchmarks.link_cases import BENCH, Scenario, example, merged
from radio.units import ratio_to_db
from wpaircomp.report.plot_style import COLOURS, MARKERS, add_legend, new_figure, report_style

SENSORS, VOTES_A_PAYLOAD, CALLS = 12, 880, 16
DOPPLERS_HZ = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_AGREEMENT = 0.7  # the chance that a sensor's sign is the common one
_POWER_DBM = -25.0
_ROOM: Scenario = {
    "sensors": {"count": SENSORS},
    "impairments": {"profile": "free-running"},
    # No payload is sent again, or judged strictly.
    "link": {"repeats": 0, "max_nmse_db": 0, "solve_time_s": 0.2},
}
WAYS = {"`sign`, one pass": 1, "`sign`, up to four passes": 4, "Vote by energy": 0}


class Outcome(NamedTuple):
    wrong: float
    """The share of the votes that have a majority. A tie or a failed round in place of it is wrong."""
    energy_j: float
    """For one vote, over all sensors."""


def vote(backend: str, doppler_hz: float, passes: int, power_dbm: float) -> Outcome:
    """With no `passes`, it is the vote by energy, whose power control follows the mean gains so far."""
    script, rng = example("majority_vote.py"), np.random.default_rng(0)
    scenario = merged(
        BENCH, _ROOM, {"channel": {"doppler_hz": doppler_hz}, "sensors": {"power_dbm": power_dbm}}
    )
    votes, wrong = VOTES_A_PAYLOAD * max(passes, 1), []
    with wpaircomp.Link(scenario, backend=backend, passes=max(passes, 1)) as link:
        gains = [] if passes else [script["power_gains"](link.exchange(np.ones((SENSORS, 1))))]
        for _ in range(CALLS):
            signs = rng.choice([-1, 1], votes) * rng.choice(
                [1, -1], (SENSORS, votes), p=[_AGREEMENT, 1 - _AGREEMENT]
            )
            if passes:
                majority = link.compute(signs, "sign", (-1, 1)).values
            else:
                majority, heard = script["vote"](link, signs, np.mean(gains, axis=0), rng)
                gains.append(script["power_gains"](heard))
            exact = np.sign(signs.sum(axis=0))
            wrong += (majority != exact)[exact != 0].tolist()
    energy_j = sum(sensor["payload_j"] for sensor in link.summary["sensors"].values())
    return Outcome(float(np.mean(wrong)), energy_j / (CALLS * votes))


def compare(backend: str, doppler_hz: float) -> list[Outcome]:
    """In the order of `WAYS`. A first try on the model shows what power gives the others the same energy."""
    first, *others = WAYS.values()
    outcomes = [vote(backend, doppler_hz, first, _POWER_DBM)]
    for passes in others:
        tried = vote("model", doppler_hz, passes, _POWER_DBM)
        outcomes.append(
            vote(backend, doppler_hz, passes, _POWER_DBM + ratio_to_db(outcomes[0].energy_j / tried.energy_j))
        )
    return outcomes


def draw(dopplers_hz: list[float], outcomes: list[list[Outcome]], path: Path) -> None:
    least = 0.5 / (CALLS * VOTES_A_PAYLOAD)
    with report_style():
        figure, (ax,) = new_figure(3.6)
        for place, name in enumerate(WAYS):
            wrong = [max(row[place].wrong, least) for row in outcomes]
            style: dict[str, Any] = {
                "color": COLOURS[place],
                "marker": MARKERS[place],
                "label": name.replace("`", ""),
            }
            ax.loglog(dopplers_hz, wrong, **style)
        ax.set_xticks(dopplers_hz, [f"{hz:g}" for hz in dopplers_hz])
        ax.set(xlabel="Greatest Doppler shift (Hz)", ylabel="Share of wrong votes", ylim=(least / 1.5, 1.5))
        ax.annotate("none wrong at this level", (dopplers_hz[-1], least), ha="right", va="center")
        ax.set_title("Twelve moving sensors on their own crystals, in equal air time and energy (simulated)")
        add_legend(figure, 3)
        figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="model")
    parser.add_argument("--doppler", type=float, nargs="+", default=list(DOPPLERS_HZ), metavar="HZ")
    parser.add_argument("--plot", type=Path, default=Path("votes.png"))
    options = parser.parse_args()
    outcomes = [compare(options.backend, doppler_hz) for doppler_hz in options.doppler]
    rows = (
        [
            f"{doppler_hz:g}",
            *(f"{one.wrong:.2%}" for one in row),
            ", ".join(f"{1e12 * one.energy_j:.1f}" for one in row),
        ]
        for doppler_hz, row in zip(options.doppler, outcomes, strict=True)
    )
    print_table(["Doppler shift, Hz", *WAYS, "Their pJ for a vote"], rows)
    draw(options.doppler, outcomes, options.plot)


if __name__ == "__main__":
    main()
