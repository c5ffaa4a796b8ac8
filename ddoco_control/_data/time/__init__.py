"""Clocks: which column is one, what it counts, and the period that it keeps."""
