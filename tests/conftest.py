import functools
import os
import pickle

import matplotlib
import pytest
from hypothesis import settings

import ddoco_control as dd
from ddoco_control import _behavior
from ddoco_control._identify.stated import NOTHING
from examples.studies.helpers import LOGS, doubts_ignored, with_noise
from examples.studies.nonlinear import record_of
from examples.studies.nonlinear_plants import JOBS

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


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


@pytest.fixture(scope="session", autouse=True)
def _heater_log_is_fitted_once():
    """Most pages, commands and examples start from it, and each fit takes seconds."""
    log = dd.read_record(dd.plants.HEATER_LOG, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    identify = _behavior.identify
    fitted = functools.cache(lambda: identify([log], NOTHING))

    def remembering(records, stated):
        plain = all(given is default for given, default in zip(stated, NOTHING, strict=True))
        if not (plain and len(records) == 1 and records[0].to_pandas().equals(log.to_pandas())):
            return identify(records, stated)
        return fitted()._replace(records=records)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_behavior, "identify", remembering)
        yield


@pytest.fixture(scope="session")
def heater_behavior():
    log = dd.plants.HEATER_LOG
    return dd.Behavior(dd.read_record(log, inputs=["Q1", "Q2"], outputs=["T1", "T2"]))


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """Return a decorator that keeps a function's results for all of this run's workers."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def decorator(function):
        @functools.cache
        def kept(*arguments):
            path = folder / ("-".join(map(str, [function.__name__, *arguments])) + ".pickle")
            if not path.exists():
                own = path.with_suffix(f".{os.getpid()}")
                own.write_bytes(pickle.dumps(function(*arguments)))
                own.replace(path)
            return pickle.loads(path.read_bytes())

        return kept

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
