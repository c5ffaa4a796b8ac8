"""The step, and the state that it works on."""
