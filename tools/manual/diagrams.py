"""`python -m manual.diagrams` draws the system, a reading's path, and the link's real timetable."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from manual.tutorial import DOCS
from radio.phy.timetable import Slot
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

_ENERGY, _PAYLOAD, _PILOTS, _CONTROL = "#d55e00", "#0072b2", "#009e73", "#666666"
_ROUNDS = 6
_PATH = (
    (0, "A table, a generator,\na function or a Link", "testbed/sources.py"),
    (1, "Scale, pack\nand precode", "sensor/transmitter.py"),
    (1, "Modulate, and\nwrite when due", "nodes/port.py"),
    (2, "Distort, and add\nthe other sensors", "sim/propagation.py"),
    (3, "Combine, and ask\nfor another pass", "aircomp/passes.py"),
    (3, "Decode the value\nand its error", "aircomp/aggregation.py"),
    (0, "Score it, and make\nthe round's record", "record/round.py"),
    (0, "Store the record,\nthen tally it", "record/tally.py"),
)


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


def draw_path(ax: Axes) -> None:
    """Along the top row, and back along the bottom one. The colour says which process takes each step."""
    owners = {"The caller's process": "#eeeeee", "A sensor": "#cde6f5", "The medium, or the air": "#fbe3d0"}
    owners["The server"] = "#d0efe3"
    for place, (owner, what, where) in enumerate(_PATH):
        x, y = (place, 1) if place < 4 else (7 - place, 0)
        style = {"boxstyle": "round,pad=0.5", "facecolor": list(owners.values())[owner]}
        ax.text(x, y, f"{what}\n\n{where}", ha="center", va="center", bbox=style, fontsize=8.5)
        dx, dy = (0, -1) if place == 3 else (2 * y - 1, 0)
        if place < 7:
            tip, tail = ((x + dx * share, y + dy * share) for share in (0.6, 0.4))
            ax.annotate("", tip, tail, arrowprops={"arrowstyle": "-|>", "color": "black"})
    handles = [Patch(facecolor=colour, edgecolor="black", label=name) for name, colour in owners.items()]
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    ax.set(xlim=(-0.45, 3.45), ylim=(-0.45, 1.45))
    ax.axis("off")


def main() -> None:
    pictures = ("system", draw_system, 3.8), ("timetable", draw_timetable, 3.2), ("path", draw_path, 2.8)
    for name, draw, height in pictures:
        figure = Figure((8.5, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
