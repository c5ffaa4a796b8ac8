"""The gradient step on the target, within the limits."""
