"""A PID controller, and its tuning on a fit: the usual rival, and what many can install."""
