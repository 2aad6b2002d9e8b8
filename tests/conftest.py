import gc
import os
from pathlib import Path

import pytest

# Test processes run side by side; BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.virtual_air"]


def pytest_configure(config):
    config.addinivalue_line("markers", "frameworks: needs torch or flwr; `make test-frameworks` runs it")


def pytest_collection_finish():
    gc.freeze()  # so that collections need not walk through all that was imported


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Starting three interpreters takes longer than most runs, and threads give the same results."""
    from wpaircomp.testbed.hosting import host, launcher, loads, workers

    def on_a_thread(name, events):
        if name in (loads.SOLVER, loads.VIRTUAL_PLUTOS):  # the first lowers the priority of its process
            return workers.ProcessWorker(name, events)
        return workers.ThreadWorker(name, events, host.OwnCode())

    launcher.ProcessWorker = workers.ProcessWorker if item.get_closest_marker("processes") else on_a_thread


@pytest.fixture(scope="session")
def shared_data():
    """The folder of third-party measurements that may sit beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party data is not beside this checkout")
    return folder
