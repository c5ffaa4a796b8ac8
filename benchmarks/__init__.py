"""A regular package, since some libraries install a `benchmarks` of their own."""
