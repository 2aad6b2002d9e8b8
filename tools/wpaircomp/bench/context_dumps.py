"""The context dumps that a scenario has its virtual Plutos serve."""

from radio.errors import SettingError
from radio.sim.pluto.boards import check_and_fill_dump
from radio.sim.pluto.context import parse_context
from radio.sim.world import World
from wpaircomp.errors import InputError
from wpaircomp.files.text import read_text
from wpaircomp.scenario.bench import Bench

_MAX_DUMP_BYTES = 2**22  # a hundred times a Pluto's


def virtual_contexts(bench: Bench, world: World) -> dict[str, str]:
    """The user's context dumps, checked, by the names of the virtual radios that are to serve them."""
    contexts: dict[str, str] = {}
    sensors = dict.fromkeys(world.sensor_radios, world.channels.shape[2])
    for path, radios in ((bench.server_context, world.server_radios), (bench.sensor_context, sensors)):
        if path is None:
            continue
        text = read_text(path, limit_bytes=_MAX_DUMP_BYTES)
        try:
            check_and_fill_dump(parse_context(text), path, max(radios.values()))
        except SettingError as error:
            raise InputError(f"{path}: {error}") from None
        contexts |= dict.fromkeys(radios, text)
    return contexts
