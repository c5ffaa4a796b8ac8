"""The Bode plot of a fit, against python-control's response of the true plant."""

import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import with_noise


def band_of(axis, omega):
    """Return the band's lower and upper edge at each frequency."""
    x, y = axis.collections[0].get_paths()[0].vertices.T
    return np.transpose([(y[x == one].min(), y[x == one].max()) for one in omega])


def test_each_pair_has_its_gain_and_phase_in_the_records_units():
    plant = dd.plants.wood_berry()
    plot = dd.Behavior(dd.collect(plant, 600, seed=0)).plot_bode(time_unit="min")
    assert isinstance(plot, control.ControlPlot) and plot.axes.shape == (4, 2)
    assert plot.axes[-1, 0].get_xlabel() == "Frequency (rad/min)"
    for i, j in np.ndindex(2, 2):
        omega, gain = plot.lines[2 * i, j][0].get_data()
        phase = np.radians(plot.lines[2 * i + 1, j][0].get_ydata())
        true = plant(np.exp(1j * omega * plant.dt))[i, j]
        assert gain * np.exp(1j * phase) == pytest.approx(true, rel=1e-6)
        assert np.abs(np.diff(phase)).max() < 1


def test_the_band_covers_the_true_gain_and_is_narrow_where_the_log_has_power():
    plant = control.tf(3.0, [4, 1]).sample(0.5)
    behavior = dd.Behavior(with_noise(dd.collect(plant, 600, hold=8, seed=0), 0.1))
    plot = behavior.plot_bode()
    omega = plot.lines[0, 0][0].get_xdata()
    low, high = band_of(plot.axes[0, 0], omega)
    true = np.abs(plant(np.exp(0.5j * omega)))
    assert np.mean((low < true) & (true < high)) > 0.9 and 1 < (high / low).max() < 1.1
    with pytest.raises(ValueError, match="needs 2 rows of 1"):
        behavior.plot_bode(ax=plot.axes[:1])
