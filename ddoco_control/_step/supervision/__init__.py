"""Whether the plant still answers as it was recorded."""
