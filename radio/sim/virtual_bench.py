"""A bench of virtual Plutos and their medium, on threads of this process."""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from radio.devices.meters.settings import MeterSettings
from radio.errors import Stopped
from radio.sim.medium import Medium
from radio.sim.pluto.virtual_pluto import VirtualPluto
from radio.sim.rectennas import serve_rectennas
from radio.sim.world import Truth, World


@contextmanager
def virtual_bench(
    world: World,
    step_samples: int,
    timeout_s: float,
    *,
    paced: bool = False,
    contexts: Mapping[str, str] | None = None,
    publish: Callable[[Truth], None] = lambda truth: None,
    on_meters: Callable[[list[MeterSettings]], None] | None = None,
) -> Iterator[dict[str, VirtualPluto]]:
    """A medium, and a virtual Pluto for each of its radios, by name. Their failures are raised at the end.

    With `on_meters`, the world's rectennas get virtual meters, and it is told where those are.
    """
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
        if on_meters:
            on_meters(stack.enter_context(serve_rectennas(medium.rectennas)))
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
                usb_bytes_per_s=world.impairments.usb_bytes_per_s,
            )
            futures.append(pool.submit(serve, plutos[name].run))
        yield plutos
    for future in futures:
        future.result()
