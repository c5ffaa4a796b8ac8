"""Theorem 2 on the thermal day, without the process noise that the theorem does not cover."""

from figures import ThermalDay, panels, save

import ddoco_control as dd

day = ThermalDay()
day.heat_noise[:] = 0
controller = day.controller(10)
bound = dd.regret_bound(day.run(controller), controller, day.plant)
print(bound)

figure, axes = panels("Cumulative cost")
figure.set_figheight(4)
bound.plot(ax=axes).axes[0, 0].get_legend().remove()
axes[0].set_xlabel("Time of day (h)")
save(figure, "regret_bound")
