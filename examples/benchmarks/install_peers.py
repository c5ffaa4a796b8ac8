"""Install the peers into this interpreter's environment. One that fails is left out, not fatal."""

import subprocess
import sys

PEERS = {
    "do-dpc": [["cvxpy"], ["--no-deps", "--ignore-requires-python", "do-dpc==1.0.0"]],
    "do-mpc": [["do-mpc==5.1.2"]],
    "deepctools": [["deepctools==1.1.5"]],
    "direct-data-driven-mpc": [["direct-data-driven-mpc==1.3.1"]],
}

for peer, steps in PEERS.items():
    pip = [sys.executable, "-m", "pip", "install", "-q"]
    installed = all(
        subprocess.run(pip + step, capture_output=True).returncode == 0 for step in steps
    )
    print(f"{peer}: {'installed' if installed else 'could not be installed'}")
