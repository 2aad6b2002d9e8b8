"""`wpaircomp solve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from wpaircomp.commands.options import flag


def _per_sensor(text: str, default: str = "") -> Any:
    return flag("LIST", f"{text} One value, or one per sensor separated by commas.{default}")


def solve(
    channels: Annotated[
        Path, typer.Argument(help="A file with 'uplink' (K, N, M), a run, or FILE:VARIABLE:AXES.")
    ],
    scheme: Annotated[
        str, flag("NAME", "direct, joint, sdr, a baseline, module:function or file.py:function.")
    ] = "direct",
    out: Annotated[Path | None, typer.Option(help="Write the design to this .npz or .mat file.")] = None,
    streams: Annotated[int, typer.Option(min=1, help="Values computed at once (L).")] = 1,
    power_w: Annotated[float | None, typer.Option(help="Server power. Default: the file's, or 1.")] = None,
    noise_w: Annotated[
        float | None, typer.Option(help="Noise per server antenna. Default: the file's, or 1.")
    ] = None,
    efficiency: Annotated[
        str | None, _per_sensor("Harvester efficiency.", " Default: the file's, or 1.")
    ] = None,
    harvester: Annotated[
        str,
        flag(
            "CURVE",
            "linear, threshold:EFFICIENCY,SENSITIVITY_W,SATURATION_W, "
            "logistic:MAX_OUTPUT_W,STEEPNESS_PER_W,MIDPOINT_W, "
            "table:IN_W,OUT_W,... or the file of a rectifier's table. The efficiency multiplies it.",
        ),
    ] = "linear",
    carrier_hz: Annotated[
        float | None, typer.Option(help="Chooses among a rectifier's frequencies. Default: 915e6.")
    ] = None,
    antenna_power_w: Annotated[
        str | None, flag("LIST", "Limit on a server antenna. One value, or one each.")
    ] = None,
    peak_power_w: Annotated[str | None, _per_sensor("Limit on a sensor's transmit power.")] = None,
    circuit_power_w: Annotated[str | None, _per_sensor("What a sensor uses before it sends.")] = None,
    sensor_power_w: Annotated[str | None, _per_sensor("Fixed budgets, with no power transfer.")] = None,
    precoding: Annotated[str, flag("NAME", "zero-forcing or mmse.")] = "zero-forcing",
    estimation_variance: Annotated[str | None, _per_sensor("Error variance of an uplink entry.")] = None,
    target_mse: Annotated[
        float | None, typer.Option(help="Serve the largest set of sensors that meets this error.")
    ] = None,
    normalise: Annotated[
        bool, typer.Option("--normalise", help="The target is for the error over L and the sensors served.")
    ] = False,
    draw: Annotated[
        int | None, typer.Option(min=0, help="Solve only this channel realisation of a batch, from 0.")
    ] = None,
    warm_start: Annotated[Path | None, typer.Option(help="Start from this earlier design file.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the random starts, but not of --target-mse.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing --out file.")] = False,
) -> None:
    """Design beams and powers for the channels in a file."""
    from wpaircomp.studies.solve_file import parse_levels, solve_file

    options = {
        "streams": streams,
        "power_w": power_w,
        "noise_w": noise_w,
        "efficiency": parse_levels("--efficiency", efficiency),
        "antenna_power_w": parse_levels("--antenna-power-w", antenna_power_w),
        "peak_power_w": parse_levels("--peak-power-w", peak_power_w),
        "circuit_power_w": parse_levels("--circuit-power-w", circuit_power_w),
        "sensor_power_w": parse_levels("--sensor-power-w", sensor_power_w),
        "precoding": precoding,
        "estimation_variance": parse_levels("--estimation-variance", estimation_variance),
    }
    summary = solve_file(
        channels,
        scheme,
        {name: value for name, value in options.items() if value is not None},
        harvester=harvester,
        carrier_hz=carrier_hz,
        target_mse=target_mse,
        normalise=normalise,
        draw=draw,
        warm_start=warm_start,
        seed=seed,
        out=out,
        overwrite=overwrite,
    )
    typer.echo(summary)
