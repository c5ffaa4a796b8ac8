"""Simulation and checks against a true model, which the controller never sees."""
