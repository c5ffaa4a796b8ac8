"""What a record says about the plant, as users hold it and plot it."""
