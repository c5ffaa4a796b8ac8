"""Ways out of the Python loop: files, block diagrams and C."""
