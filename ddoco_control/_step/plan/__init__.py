"""The β-step: the plan that leads to the target."""
