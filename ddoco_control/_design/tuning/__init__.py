"""The searches for the gains of our feedback and of a PID."""
