import functools
import gc
import hashlib
import io
import os
import pickle
import threading

import matplotlib
import pytest
from hypothesis import settings

import ddoco_control as dd
from ddoco_control import _behavior
from ddoco_control._control.design import choices
from examples.studies.helpers import LOGS, doubts_ignored, with_noise
from examples.studies.nonlinear import record_of
from examples.studies.nonlinear_plants import JOBS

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


def _digest(*things):
    file = io.BytesIO()
    pickler = pickle.Pickler(file)
    pickler.fast = True  # so that equal things give equal bytes, whether or not they are shared
    pickler.dump(things)
    return hashlib.sha256(file.getvalue()).hexdigest()


def _content(records):
    frames = [record.to_pandas() for record in records]
    tables = [(list(frame), frame.to_numpy().tobytes()) for frame in frames]
    return tables, [(one.dt, one.time_unit, one.inputs.shape, one.outputs.shape) for one in records]


@pytest.fixture(scope="session", autouse=True)
def _each_fit_and_tuning_is_made_once(made_once):
    """Many tests and pages start from one record, and each of these takes seconds."""
    identify, tune = _behavior.identify, choices.tune

    def identify_once(records, *stated):
        key = _digest(_content(records), stated)
        return made_once(key, lambda: identify(records, *stated)._replace(records=[]))._replace(
            records=records
        )

    def tune_once(identified, *options):
        model = identified.model
        fit = model.plant, model.centre, model.scale, identified.statistics
        key = _digest(list(map(len, identified.records)), fit, options)
        return made_once(key, lambda: tune(identified, *options))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_behavior, "identify", identify_once)
        patch.setattr(choices, "tune", tune_once)
        yield


@pytest.fixture(scope="session")
def heater_behavior():
    log = dd.plants.HEATER_LOG
    return dd.Behavior(dd.read_record(log, inputs=["Q1", "Q2"], outputs=["T1", "T2"]))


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
        return dd.Behavior(with_noise(record, level))

    return learned
