"""Algorithm 1 and its extensions, as plain functions of an explicit state."""
