"""`python -m manual.diagrams` draws the system, and the timetable as the link really lays it out."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from manual.tutorial import DOCS
from radio.phy.timetable import Slot
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

_ENERGY, _PAYLOAD, _PILOTS, _CONTROL = "#d55e00", "#0072b2", "#009e73", "#666666"
_ROUNDS = 6


def draw_system(ax: Axes) -> None:
    def box(x: float, y: float, text: str, shape: str = "round,pad=0.6") -> None:
        style = {"boxstyle": shape, "facecolor": "white", "edgecolor": "black"}
        ax.text(x, y, text, ha="center", va="center", bbox=style, zorder=3)

    def arrow(start: tuple[float, float], end: tuple[float, float], colour: str, bend: float = 0.0) -> None:
        style = {"arrowstyle": "-|>", "color": colour, "linewidth": 2, "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate("", end, start, arrowprops=style)

    box(1.0, 2, "Server\nN antennas\n\nestimates the channels,\nruns the scheme,\ncombines with $A$")
    for y, name in ((3, "1"), (2, "2"), (1, "K")):
        box(8.6, y, f"Sensor {name} sends $B_{name}\\,s_{name}$")
        arrow((7.5, y), (5.35, 2 + (y - 2) * 0.15), _PAYLOAD)
        ax.text(6.6, 2.12 + (y - 2) * 0.68, f"$H_{name}$", color=_PAYLOAD, ha="center")
    ax.text(8.6, 1.5, "⋮", ha="center", va="center")
    box(5.0, 2, "+", "circle,pad=0.6")
    arrow((4.65, 2), (2.2, 2), _PAYLOAD)
    ax.text(3.45, 2.15, "2. All send at once,\nand the air adds", color=_PAYLOAD, ha="center")
    ax.text(3.45, 1.6, "$\\Sigma\\, H_k B_k s_k$ + noise", color=_PAYLOAD, ha="center")
    arrow((1.4, 2.85), (8.2, 3.35), _ENERGY, -0.16)
    ax.text(4.8, 4.0, "1. Energy beams power the sensors", color=_ENERGY, ha="center")
    ax.plot([1, 1, 8.6, 8.6], [1.2, 0.3, 0.3, 0.75], "--", color=_CONTROL)
    ax.text(
        4.8, 0.0, "A network carries estimates and orders, and never a reading", color=_CONTROL, ha="center"
    )
    ax.set(xlim=(-0.3, 9.9), ylim=(-0.2, 4.3))
    ax.axis("off")


def draw_timetable(ax: Axes) -> None:
    """Some rounds of the default scenario, each on its own row, and under them all that is in the air."""
    settings = prepare(load_scenario({"link": {"overlap": True}}, {})).settings
    table, ms = settings.timetable, 1e3 / settings.sample_rate_hz
    assert table.energy is not None
    kinds = {
        "Pilots": ((table.downlink_pilots, table.uplink_pilots), 0, _PILOTS),
        "The power transfer that pays for it": ((table.energy,), -table.energy_lag, _ENERGY),
        "Payload": ((table.common_pilot, table.payload), 0, _PAYLOAD),
    }

    def bars(slots: tuple[Slot, ...], cycle: int) -> list[tuple[float, float]]:
        runs = [slot[run] for slot in slots for run in slot.runs]
        return [((cycle * table.length + run.start) * ms, (run.end - run.start) * ms) for run in runs]

    for row in range(_ROUNDS):
        start = row * table.length
        ax.plot([start * ms, (start + table.payload.end) * ms], [row, row], color="#bbbbbb", zorder=0)
        for slots, lag, colour in kinds.values():
            ax.broken_barh(bars(slots, row + lag), (row - 0.3, 0.6), color=colour, linewidth=0)
    for cycle in range(-2 * table.span, _ROUNDS + table.span):
        for slots, _, colour in kinds.values():
            ax.broken_barh(bars(slots, cycle), (_ROUNDS + 0.2, 0.6), color=colour, linewidth=0)
    ax.set_yticks(
        [*range(_ROUNDS), _ROUNDS + 0.5], [*(f"Round {n + 1}" for n in range(_ROUNDS)), "In the air"]
    )
    end_ms = ((_ROUNDS - 1) * table.length + table.payload.end) * ms
    ax.set(xlim=(-12, end_ms + 1), ylim=(_ROUNDS + 1.1, -0.7), xlabel="Air time, ms")
    handles = [Patch(color=colour, label=name) for name, (_, _, colour) in kinds.items()]
    handles.append(Patch(color="#bbbbbb", label="Waiting for the hosts"))
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)


def main() -> None:
    for name, draw, height in (("system", draw_system, 3.8), ("timetable", draw_timetable, 3.2)):
        figure = Figure((8.5, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
