"""The target, and the plan that leads to it."""
