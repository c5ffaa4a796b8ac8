import os

import matplotlib
import pytest
from hypothesis import settings

from examples.studies.helpers import LOGS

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
