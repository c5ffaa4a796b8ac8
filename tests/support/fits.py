"""Fits that are stored, so that a test of control need not wait for one.

`make fits` makes them again, after a change to the identification. Any other record is fitted.
"""

import gzip
import hashlib
import os
import pickle
import warnings
from pathlib import Path

import numpy as np

import ddoco_control as dd
from ddoco_control._behavior.behavior import behavior_of
from ddoco_control._data.record import labels_of, stacked
from ddoco_control._model.plain import from_plain, to_plain

FOLDER = Path(__file__).parents[1] / "fits"


def stored_fit(record):
    """Return `dd.Behavior(record)`, and warn as that does."""
    signals = stacked(record).astype(np.float32)  # the last digits differ between processors
    digest = hashlib.sha256(signals.tobytes() + repr(labels_of(record)).encode()).hexdigest()
    path = FOLDER / f"{digest[:16]}.pickle.gz"
    if not path.exists():
        behavior = dd.Behavior(record)
        if "STORE_FITS" in os.environ and not behavior.exact:
            header, groups = to_plain(behavior.identification)
            del groups["record0"]
            path.write_bytes(gzip.compress(pickle.dumps((header, groups)), mtime=0))
        return behavior
    header, groups = pickle.loads(gzip.decompress(path.read_bytes()))
    series = {name: getattr(record, name) for name in ("inputs", "outputs", "disturbances")}
    identified = from_plain(header, groups | {"record0": series})._replace(records=[record])
    for note in identified.notes:
        warnings.warn(note, dd.DesignWarning, stacklevel=2)
    return behavior_of(identified)
