"""The tables of the step in the form that C reads, and the kernel that runs them."""
