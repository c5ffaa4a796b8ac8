"""Controllers that were saved with an alarm raised. With a release on the path:

python -m tests.release.alarmed FOLDER
"""

import sys
from pathlib import Path

import numpy as np

import ddoco_control as dd
from benchmarks import batch
from studies.service import Rig
from tests.support.helpers import doubts_ignored

PROCESS = batch.sampled("P2 T=2")
FAULTS = {"dead": {"gain": 0.0}, "frozen": {"frozen": True}, "oscillating": {"gain": 5.0}}

if __name__ == "__main__":
    record = dd.Record(*batch.log(PROCESS, np.random.default_rng(0))[:2])
    for name, fault in FAULTS.items():
        loop = Rig(PROCESS, dd.DataDrivenOCOController(record), 0, 3.0)
        loop.run(100)
        with doubts_ignored():
            loop.run(300, 1.0, **fault)
        loop.controller.save(Path(sys.argv[1]) / f"{name}.ddoco")
