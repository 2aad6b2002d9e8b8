"""What holds for every scheme, on seeded random problems and on awkward ones."""

from dataclasses import replace

import numpy as np
import pytest

from optimizer import SCHEMES, Problem, evaluate, solve

ZERO_FORCING = [name for name in SCHEMES if name != "max-snr"]


def random_problem(draw, seed):
    """Any shape, any mix of options, and errors from -60 to +10 dB. Returns the options' names too."""
    rng = np.random.default_rng([seed, 1])
    sensors, antennas, sensor_antennas = rng.integers(1, 7), rng.integers(1, 6), rng.choice([1, 1, 2, 3])
    streams = rng.integers(1, min(antennas, sensor_antennas) + 1)
    problem = draw(seed, (sensors, antennas, sensor_antennas), mean=rng.choice([0, 1]), streams=streams)
    design = solve(problem)
    sent = evaluate(problem, design).transmit_power_w
    options = {
        "antenna_power_w": rng.uniform(0.5, 2, antennas) / antennas,
        "peak_power_w": sent * 10 ** rng.uniform(-0.5, 1, sensors),
        "circuit_power_w": sent * rng.uniform(0, 0.4 / antennas, sensors),
        "precoding": "mmse",
        "estimation_variance": 10 ** rng.uniform(-6, -1, sensors),
    }
    options = {name: value for name, value in options.items() if rng.random() < 0.35}
    return replace(problem, noise_w=10 ** rng.uniform(-6, 1) / design.mse, **options), set(options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_designs_are_feasible_correctly_scored_and_above_their_bounds(draw, audit, seed):
    problem, options = random_problem(draw, seed)
    designs = {name: solve(problem, name) for name, about in SCHEMES.items() if options <= about.options}
    for name, design in designs.items():
        audit(problem, design)
        assert (design.scheme, design.energy_model) == (name, SCHEMES[name].energy_model)
        assert evaluate(problem, design, design.energy_model).max_residual < 1e-6
        assert evaluate(problem, design, "all-beams").max_residual < 1e-6

    assert designs["joint"].mse <= evaluate(problem, designs["direct"]).refitted_mse * (1 + 1e-9)
    if problem.precoding == "zero-forcing":
        inverting = [designs[name] for name in ZERO_FORCING if name in designs]
        assert (
            0 < designs["joint"].lower_bound <= min(evaluate(problem, one).refitted_mse for one in inverting)
        )
        own_beam = min(one.mse for one in inverting if one.energy_model == "own-beam")
        assert 0 < designs["direct"].lower_bound <= own_beam
        assert (designs["sdr"].lower_bound or 0) <= own_beam
    else:
        assert all(design.lower_bound is None for design in designs.values())
        for name in ("direct", "joint"):
            assert designs[name].mse <= solve(replace(problem, precoding="zero-forcing"), name).mse * (
                1 + 1e-9
            )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("size", "streams"), [((7, 3, 1), 1), ((3, 8, 2), 2), ((3, 4, 3), 2)])
def test_a_batch_equals_its_draws_solved_alone(draw, scheme, size, streams):
    options = {"estimation_variance": np.linspace(0, 0.01, 4 * size[0]).reshape(4, -1)}
    if "antenna_power_w" in SCHEMES[scheme].options:
        options["antenna_power_w"] = np.linspace(0.1, 0.4, 4 * size[1]).reshape(4, -1)
    batch = draw(2, size, mean=0, draws=4, streams=streams, **options)
    designs = solve(batch, scheme)
    assert designs.aggregator.shape == (4, size[1], streams)
    assert designs.precoders.shape == (4, size[0], size[2], streams)
    assert designs.stop_reason.shape == (4,)
    np.testing.assert_allclose(evaluate(batch, designs).mse, designs.mse)
    for index in range(4):
        single = {name: value[index] for name, value in options.items()}
        channels = batch.uplink[index], batch.downlink[index], batch.efficiency[index]
        design = solve(Problem(*channels, streams=streams, **single), scheme)
        assert isinstance(design.mse, float)
        assert isinstance(design.stop_reason, str)
        assert designs.mse[index] == pytest.approx(design.mse, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "draws"), [("direct", 700), ("joint", 90)])
def test_a_long_batch_keeps_its_order(draw, scheme, draws):
    batch = draw(3, (5, 20, 1), draws=draws)
    designs = solve(batch, scheme, warm_start=solve(batch, "eigenmode"))
    scored = evaluate(batch, designs)
    np.testing.assert_allclose(scored.mse, designs.mse)
    assert scored.max_residual.max() < 1e-6


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_same_arguments_give_the_same_design(draw, scheme):
    problem = draw(4, (12, 3, 1), mean=0)
    first, second = solve(problem, scheme, seed=7), solve(problem, scheme, seed=7)
    np.testing.assert_array_equal(first.aggregator, second.aggregator)
    np.testing.assert_array_equal(first.powers_w, second.powers_w)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("size", [(6, 4, 1), (3, 4, 2)])
@pytest.mark.parametrize("with_options", [False, True])
def test_the_answer_does_not_depend_on_units(draw, audit, scheme, size, with_options):
    def scaled(gain, power_w):
        harvest_w = gain**2 * power_w
        options = {
            "antenna_power_w": 0.3 * power_w,
            "peak_power_w": 0.8 * harvest_w,
            "circuit_power_w": 1e-3 * harvest_w,
            "precoding": "mmse",
            "estimation_variance": 1e-3 * gain**2,
        }
        options = {name: options[name] for name in SCHEMES[scheme].options if with_options}
        base = draw(5, size)
        channels = gain * base.uplink, gain * base.downlink, base.efficiency
        return Problem(*channels, power_w, 0.1 * gain**2 * harvest_w, size[2], **options)

    reference = solve(scaled(1, 1), scheme).mse
    # The first of these has path gains of 1e-6 in power and noise of 1e-14 W.
    for problem in (scaled(1e-3, 0.1), scaled(1e-6, 1e-3), scaled(1e4, 1e3)):
        design = solve(problem, scheme)
        audit(problem, design)
        assert design.mse == pytest.approx(reference, rel=2e-3)


def awkward(draw, case, streams):
    base = draw(6, (4, 4, streams), mean=0)
    spread = np.array([1, 1e-4, 1e-2, 1])[:, None, None]
    uplink, downlink = {
        "one sensor": (base.uplink[:1], base.downlink[:1]),
        "fewest antennas": (base.uplink[:, :streams], base.downlink[:, :streams]),
        "identical": (base.uplink[[0] * 4], base.downlink[[0] * 4]),
        "80 dB apart": (base.uplink * spread, base.downlink * spread),
        "80 dB apart, crossed": (base.uplink * spread, base.downlink * spread[::-1]),
        "real": (base.uplink.real, None),
    }[case]
    return Problem(uplink, downlink, streams=streams)


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize(
    "case", ["one sensor", "fewest antennas", "identical", "80 dB apart", "80 dB apart, crossed", "real"]
)
def test_awkward_channels_are_solved_well(draw, audit, case, streams):
    problem = awkward(draw, case, streams)
    for scheme in SCHEMES:
        design = solve(problem, scheme)
        audit(problem, design)
        if scheme in ("direct", "joint"):
            assert design.lower_bound <= design.mse <= design.lower_bound * 10**0.03


@pytest.mark.parametrize(
    ("sensors", "sensor_antennas", "streams"), [(8, 1, 1), (8, 2, 1), (8, 2, 2), (540, 1, 1)]
)
def test_measured_wifi_channels(shared_data, audit, sensors, sensor_antennas, streams):
    channels = np.load(shared_data / "wifi_csi.npy")[:, 7, :, :sensor_antennas]
    problem = Problem(channels[:: len(channels) // sensors][:sensors], streams=streams)
    designs = {scheme: solve(problem, scheme) for scheme in SCHEMES}
    for design in designs.values():
        audit(problem, design)
    assert designs["direct"].mse <= designs["sdr"].mse * 10**0.001
    for scheme in ("direct", "joint"):
        assert designs[scheme].lower_bound <= designs[scheme].mse <= designs[scheme].lower_bound * 10**0.01


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["direct", "joint"])
@pytest.mark.parametrize("size", [(12, 3, 1), (4, 3, 2)])
@pytest.mark.parametrize("options", [{"antenna_power_w": 0.3}, {"precoding": "mmse"}])
def test_a_warm_start_never_hurts(draw, audit, scheme, size, options):
    for seed in range(3):
        problem = draw(seed, size, mean=0, **options)
        cold = solve(problem, scheme)
        stranger = solve(draw(seed + 100, size), "joint")
        empty = replace(cold, aggregator=0 * cold.aggregator, powers_w=0 * cold.powers_w)
        for start in (stranger, cold, empty):
            warm = solve(problem, scheme, warm_start=start)
            audit(problem, warm)
            assert warm.mse <= cold.mse * (1 + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["direct", "joint"])
def test_a_warm_start_carries_over_a_better_local_optimum(draw, scheme):
    problem = draw(8, (400, 12, 1), mean=0)
    designs = [solve(problem, scheme, seed=seed) for seed in range(2)]
    errors = [design.mse for design in designs]
    assert max(errors) > 1.01 * min(errors)
    warm = solve(problem, scheme, seed=int(np.argmax(errors)), warm_start=designs[np.argmin(errors)])
    assert warm.mse <= min(errors) * (1 + 1e-6)
