"""The studies behind docs/results.md: `python -m examples.studies [NAME ...]`."""

import sys

from . import (
    core,
    feedback,
    learning,
    loops,
    nonlinear,
    on_a_rig,
    rivals,
    service,
    simulators,
    trial,
)

STUDIES = [
    trial.linear_jobs,
    trial.fresh_linear_jobs,
    trial.other_jobs,
    trial.false_curves,
    loops.slow_plants,
    loops.level_with_backlash,
    loops.ramps_with_lost_motion,
    loops.room_on_its_limit,
    nonlinear.textbook_plants,
    on_a_rig.tested_jobs,
    on_a_rig.unknown_board,
    simulators.modelica_plant,
    rivals.pids_from_logs,
    feedback.against_pid,
    feedback.saturation,
    feedback.from_poor_logs,
    feedback.column,
    feedback.level,
    feedback.against_pi,
    learning.batch_logs,
    learning.wood_berry,
    learning.blind_logs,
    learning.other_plants,
    learning.beside_peers,
    learning.real_logs,
    learning.wide_plants,
    service.heating,
    service.known_step,
    service.thermal_day,
    service.faults,
    service.false_alarms,
    service.cycles,
    service.slow_cycles,
    service.endurance_in_service,
    core.printed_formulas,
    core.convergence,
    core.ready_plants,
    core.noisy_gain,
    core.error_bars,
    core.loads_and_experiments,
    core.nonlinear_plants,
    core.limits,
    core.against_mpc,
    core.heater_board,
    core.regret,
    core.unstable_plants,
    core.block_diagram,
    core.endurance,
]

for study in STUDIES:
    if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
        figures = (f"  {name}: {value:.4g}" for name, value in study().items())
        print(study.__name__, *figures, sep="\n", flush=True)
