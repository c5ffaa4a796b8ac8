"""Each log from real hardware ends in a controller, or in a clear reason."""

import numpy as np
import pytest

import ddoco_control as dd
from ddoco_control._cli.commands import main
from studies import core as studies
from tests.support.helpers import with_noise


@pytest.mark.parametrize("name, dt", [("tclab_random.txt", 3.0), ("tclab_steps.txt", 1.0)])
def test_the_two_heater_logs_are_called_short_and_nothing_else(logs, name, dt):
    record = dd.read_record(
        logs / name, inputs=["Heater 1", "Heater 2"], outputs=["Temperature 1", "Temperature 2"]
    )
    with pytest.warns(dd.DesignWarning):
        behavior = dd.Behavior(record)
    gain, (note,) = behavior.manifold.gain, behavior.notes
    errors = (1 - behavior.fit() / 100) * record.outputs.std(axis=1)
    sensor_step = 330 / 1024  # °C: ten bits over 3.3 V, at 10 mV a degree
    assert np.all(errors < sensor_step) and np.all(behavior.fit() > 96)
    assert record.dt == dt and np.all(np.diag(gain) > 0)
    assert "record is short" in note and not behavior.outliers
    assert not any(behavior.input_curves + behavior.output_curves)
    assert np.all(gain > -2 * behavior.manifold.gain_std)  # no heater cools


def test_the_order_of_the_short_log_does_not_hang_on_rounding(logs):
    record = dd.read_record(logs / "tclab_random.txt", inputs=[1, 2], outputs=[3, 4])
    with pytest.warns(dd.DesignWarning):
        assert dd.Behavior(with_noise(record, 1e-9)).order == dd.Behavior(record).order


def test_a_spare_state_does_not_make_the_board_unstable(logs):
    record = dd.read_record(logs / "tclab_random.txt", inputs=[1, 2], outputs=[3, 4])
    with pytest.warns(dd.DesignWarning):
        assert np.abs(dd.Behavior(record, order=5).to_statespace().poles()).max() < 1


def test_the_sine_log_is_refused_for_q2_and_works_with_q1(logs):
    with pytest.raises(ValueError, match="'Q2' never changes"):
        dd.DataDrivenOCOController(
            dd.read_record(logs / "tclab_sine.csv", inputs=["Q1", "Q2"], outputs=["T1", "T2"])
        )
    with pytest.warns(dd.DesignWarning, match="short|one sine"):
        controller = dd.DataDrivenOCOController(
            dd.read_record(logs / "tclab_sine.csv", inputs="Q1", outputs=["T1", "T2"])
        )
    assert controller.manifold.gain[0, 0] > controller.manifold.gain[1, 0] > 0


def test_the_motor_has_the_gain_its_source_states(logs):
    controller = dd.DataDrivenOCOController(
        dd.read_record(logs / "dc_motor.csv", inputs="u", outputs="y")
    )
    assert controller.manifold.gain.item() == pytest.approx(1600, rel=0.1)


def test_the_building_has_positive_gains_and_admits_that_it_predicts_poorly(logs):
    record = dd.read_record(logs / "building.csv", inputs="Ph", outputs="Ti", disturbances="Ta")
    with pytest.warns(dd.DesignWarning):
        controller = dd.DataDrivenOCOController(record)
    assert (
        record.dt == 3600
        and controller.manifold.gain > 0
        and controller.manifold.disturbance_gain > 0
    )
    assert controller.behavior.held_out_fit < 50 and "poorly" in str(controller)


def test_a_design_from_the_real_board_holds_the_simulator(logs):
    found = studies.heater_board(logs)
    assert found["no options: offset"] < 0.3 and found["no options: heater deviation"] < 5
    assert (
        found["overshoot"] <= 7
        and found["error after 6 minutes"] <= 1
        and found["offset on return"] < 0.3
    )
    assert found["beyond limits"] <= 0 and found["failures"] == 0


@pytest.mark.parametrize(
    "name, columns, target",
    [
        ("tclab_random.txt", "--inputs 1 2 --outputs 3 4", ["45", "35"]),
        ("dc_motor.csv", "--inputs u --outputs y", ["170"]),
    ],
)
def test_the_command_line_designs_from_them(logs, capsys, name, columns, target):
    assert main(["design", str(logs / name), *columns.split(), "--target", *target]) == 0
    final = next(line for line in capsys.readouterr().out.splitlines() if "final outputs" in line)
    assert [part.split(": ")[1] for part in final.split(", ")] == target
