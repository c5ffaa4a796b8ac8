"""From a table to evenly sampled signals."""
