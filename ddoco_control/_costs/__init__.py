"""Costs of one sample, L(u, y)."""
