"""The bench under test: the radios that `--bench FILE` names, or else virtual ones."""

import os

import numpy as np
import pytest

from radio.sim.profiles import BENCH_LATENCY_S
from wpaircomp.bench.power_up import power_up
from wpaircomp.bench.radios import check_power, require_libiio
from wpaircomp.bench.rig import bench_radios, open_rig
from wpaircomp.bench.tones import survey
from wpaircomp.errors import InputError
from wpaircomp.scenario.charging_bench import prepare_bench
from wpaircomp.scenario.loading import load_scenario

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Virtual radios get a real bench's. Their blocks grow with it, which also makes them cheaper to stream.
BENCH_LATENCY = {"impairments": {"host_latency_s": BENCH_LATENCY_S}}


def pytest_addoption(parser):
    group = parser.getgroup("bench")
    group.addoption("--bench", metavar="FILE", help="A scenario that names radios. Default: virtual ones.")
    group.addoption("--transmit", action="store_true", help="Let the bench's real radios transmit.")


@pytest.fixture(scope="session")
def source(pytestconfig):
    """What `wpaircomp.run` is given."""
    return pytestconfig.getoption("--bench", None) or {"radio": {"backend": "virtual-pluto"}}


@pytest.fixture(scope="session")
def bench(source):
    """Its experiment, which may have rectennas and no sensor."""
    try:
        require_libiio()
    except InputError as error:
        needed = os.environ.get("WPAIRCOMP_REQUIRE_IIO") == "1" or not isinstance(source, dict)
        (pytest.fail if needed else pytest.skip)(str(error))
    try:
        experiment = prepare_bench(
            load_scenario(source | BENCH_LATENCY if isinstance(source, dict) else source, {})
        )
    except InputError as error:
        raise pytest.UsageError(str(error)) from None
    if experiment.scenario.radio.backend == "loopback":
        pytest.fail('the bench file needs backend = "pluto" or "virtual-pluto" under [radio]')
    if experiment.scenario.radio.backend == "pluto" and "PYTEST_XDIST_WORKER" in os.environ:
        pytest.fail("real radios take one test at a time: leave out -n")
    return experiment


@pytest.fixture(scope="session")
def experiment(bench):
    if not bench.world.sensor_radios:
        pytest.skip("the bench has no sensors")
    return bench


@pytest.fixture(scope="session")
def may_transmit(pytestconfig, bench):
    return bench.scenario.radio.backend != "pluto" or pytestconfig.getoption("--transmit", False)


@pytest.fixture(scope="session")
def transmitting(may_transmit):
    if not may_transmit:
        pytest.skip("this test transmits: add --transmit")


@pytest.fixture
def record(request, bench):
    """Puts figures into the JUnit file, marked as simulated unless the radios are real."""

    def record(name, value):
        request.node.user_properties.append(
            (name, f"{value:.4g}" if isinstance(value, float) else str(value))
        )

    record("figures", "measured" if bench.scenario.radio.backend == "pluto" else "simulated")
    return record


def rig_scope(fixture_name, config):
    """A real bench drifts, so each test opens and surveys it afresh. Virtual radios are shared."""
    return "function" if config.getoption("--bench", None) else "module"


@pytest.fixture(scope=rig_scope)
def rig(experiment, may_transmit):
    """Every radio, open. The server's ports come first."""
    with bench_radios(experiment, may_transmit) as (server, sensors):
        for radio in server:
            check_power(radio, experiment.settings)
        with open_rig([*server, *sensors], experiment.settings) as rig:
            if may_transmit and experiment.scenario.bench.amplified:
                power_up(rig, experiment.settings)
            yield rig


@pytest.fixture(scope=rig_scope)
def links(transmitting, rig, experiment):
    """Every link's gain. Measuring them has set the radios' gains."""
    return survey(rig, experiment.settings.antenna_power_w)


@pytest.fixture
def server(experiment):
    return np.arange(experiment.settings.server_antennas)


@pytest.fixture
def sensors(experiment):
    """Every sensor's ports."""
    settings = experiment.settings
    return settings.server_antennas + np.arange(settings.sensors * settings.sensor_antennas)
