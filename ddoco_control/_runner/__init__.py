"""A controller at work: its start, its state, and its changes in service."""
