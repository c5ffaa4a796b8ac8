"""Quadratic programs and linear algebra, with no word of control."""
