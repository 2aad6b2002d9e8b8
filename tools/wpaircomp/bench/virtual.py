"""A bench of virtual Plutos: their context dumps, and the whole of it on threads of this process."""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from radio.errors import SettingError, Stopped
from radio.sim.medium import Medium
from radio.sim.pluto.boards import complete
from radio.sim.pluto.context import parse_context
from radio.sim.pluto.server import VirtualPluto
from radio.sim.world import Truth, World
from wpaircomp.errors import InputError
from wpaircomp.files.text import read_text
from wpaircomp.scenario.bench import Bench

_MAX_DUMP_BYTES = 2**22


def virtual_contexts(bench: Bench, world: World) -> dict[str, str]:
    """The user's context dumps, checked, by the names of the virtual radios that are to serve them."""
    contexts: dict[str, str] = {}
    sensors = dict.fromkeys(world.sensor_radios, world.channels.shape[2])
    for path, radios in ((bench.server_context, world.server_radios), (bench.sensor_context, sensors)):
        if path is None:
            continue
        text = read_text(path, limit_bytes=_MAX_DUMP_BYTES)
        try:
            complete(parse_context(text), path, max(radios.values()))
        except SettingError as error:
            raise InputError(f"{path}: {error}") from None
        contexts |= dict.fromkeys(radios, text)
    return contexts


@contextmanager
def virtual_bench(
    world: World,
    step_samples: int,
    timeout_s: float,
    *,
    paced: bool = False,
    contexts: Mapping[str, str] | None = None,
    publish: Callable[[Truth], None] = lambda truth: None,
) -> Iterator[dict[str, VirtualPluto]]:
    """A medium, and a virtual Pluto for each of its radios, by name. Their failures are raised at the end."""
    stop = threading.Event()
    channels = world.radios
    plutos: dict[str, VirtualPluto] = {}

    def serve(run: Callable[[], None]) -> None:
        try:
            with suppress(Stopped):
                run()
        finally:
            stop.set()

    with ThreadPoolExecutor(1 + len(channels)) as pool, ExitStack() as stack:
        stack.callback(stop.set)
        medium = Medium(world, step_samples, timeout_s, publish, stop, paced=paced)
        futures = [pool.submit(serve, medium.run)]
        for name, count in channels.items():
            plutos[name] = VirtualPluto(
                medium.endpoint,
                name,
                count,
                carrier_hz=world.carrier_hz,
                sample_rate_hz=world.sample_rate_hz,
                step_samples=step_samples,
                paced=paced,
                timeout_s=timeout_s,
                stop=stop,
                context_xml=(contexts or {}).get(name),
            )
            futures.append(pool.submit(serve, plutos[name].run))
        yield plutos
    for future in futures:
        future.result()
