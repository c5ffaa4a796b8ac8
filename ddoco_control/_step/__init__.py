"""All that is done at each sample. Start at `algorithm`."""
