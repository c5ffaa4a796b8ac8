"""Our generated C beside DAQP's, built from its source distribution in a scratch folder."""

import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

import ddoco_control as dd

from . import peers
from .tasks import EVERY, INPUT_WEIGHT, stepping

REPLAY = Path(__file__).resolve().with_name("replay.c")
BUILD = ["cc", "-O3", "-march=native"]
# DAQP's own build lets the compiler reorder sums. Ours is not allowed to.
ITS_FLAGS = ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]


def build_peer(folder):
    download = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary", "daqp"]
    subprocess.run([*download, "daqp==0.11.0"], cwd=folder, check=True, capture_output=True)
    with tarfile.open(next(folder.glob("daqp*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    (source,) = folder.glob("daqp*/csrc")
    files = ["-I", source / "include", REPLAY, *source.glob("src/*.c")]
    subprocess.run([*BUILD, *ITS_FLAGS, "-DPEER", *files, "-lm", "-o", folder / "peer"], check=True)


def both(task, folder):
    """Return the seconds of our step and of the peer's, each replaying its own loop."""
    task.controller().generate_c(folder, dd.QuadraticCost(input_weight=INPUT_WEIGHT))
    subprocess.run([*BUILD, "-I.", REPLAY, "ddoco.c", "-lm", "-o", "ours"], cwd=folder, check=True)
    peer, (p, m) = peers.daqp_mpc(task), task.plant.D.shape
    sizes = [m, p, len(peer.H), len(peer.rows), task.plant.nstates + p, *peer.matrix.T.shape]
    heads = {
        "ours": [],
        "peer": [sizes, peer.matrix.T, peer.H, peer.rows, peer.high, peer.low, peer.sense],
    }
    for name, step in (("ours", stepping(task.controller())), ("peer", peers.on_daqp(task))):
        given = np.hstack([task.run(step)[2], np.repeat(task.setpoints, EVERY, axis=0)])
        parts = [*heads[name], len(given), given]
        np.concatenate([np.ravel(part) for part in parts]).tofile(folder / f"{name}.bin")
    return np.min([[replayed(name, folder) for name in heads] for _ in range(2)], axis=0)


def in_single(rows, folder):
    """Return the seconds of a step of the single-precision code that is in the folder."""
    build = [*BUILD, "-DSINGLE", "-I.", REPLAY, "ddoco.c", "-lm", "-o", "single"]
    subprocess.run(build, cwd=folder, check=True)
    np.append(len(rows), rows).tofile(folder / "single.bin")
    return replayed("single", folder)


def replayed(name, folder):
    done = subprocess.run([f"./{name}", f"{name}.bin"], cwd=folder, capture_output=True, check=True)
    return float(done.stdout)
