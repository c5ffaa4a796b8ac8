"""From the options to a design."""
