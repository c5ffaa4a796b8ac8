import functools
import gc
import os
import pickle
import threading

import matplotlib
import pytest
from hypothesis import settings

import ddoco_control as dd
from studies.nonlinear import record_of
from studies.nonlinear_plants import JOBS
from tests.support.fits import stored_fit
from tests.support.helpers import LOGS, doubts_ignored, with_noise

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or else each full collection walks through all the libraries


@pytest.fixture(scope="session")
def logs():
    """The real hardware logs, which are not ours to distribute."""
    if not LOGS.is_dir():
        reason = "the hardware logs are not in ../shared/logs; docs/results.md lists their sources"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return LOGS


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def heater_behavior():
    log = dd.plants.HEATER_LOG
    return stored_fit(dd.read_record(log, inputs=["Q1", "Q2"], outputs=["T1", "T2"]))


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Return a function that makes a named result once for all of this run's workers."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def result_of(name, make):
        path = folder / f"{name}.pickle"
        if not path.exists():
            own = path.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
            own.write_bytes(pickle.dumps(make()))
            own.replace(path)
        return pickle.loads(path.read_bytes())

    return result_of


@pytest.fixture(scope="session")
def shared(made_once):
    """Return a decorator that keeps a function's results in that way."""

    def decorator(function):
        @functools.cache
        def once(*arguments):
            name = "-".join(map(str, [function.__name__, *arguments]))
            return made_once(name, lambda: function(*arguments))

        return once

    return decorator


@pytest.fixture(scope="session")
def behavior_of(shared):
    """Return what is learned from the log of a textbook plant that is not linear, by its name."""

    @shared
    def learned(name):
        with doubts_ignored():
            return dd.Behavior(record_of(JOBS[name], 0))

    return learned


@pytest.fixture(scope="session")
def fitted(shared):
    """Return what is learned from a log of one of `dd.plants`, by its name and the noise."""

    @shared
    def learned(name, level):
        record = dd.collect(getattr(dd.plants, name)(), 1000, hold=10 if level else 1, seed=0)
        return stored_fit(with_noise(record, level))

    return learned
