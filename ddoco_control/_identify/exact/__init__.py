"""A noise-free record, taken as the paper takes it: through its Hankel matrix."""
