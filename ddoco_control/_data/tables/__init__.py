"""Named columns of cells, whatever file they came from."""
