"""The saved controller, and the checks on what a file holds."""
