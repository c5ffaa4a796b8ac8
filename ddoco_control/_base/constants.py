"""The numbers that the fit or the solvers share with C. `setup.py` runs this file."""

KNOTS = 13  # of a curve
NO_INFLUENCE = 1e-9  # a limited signal that moves less, beside the others, cannot be moved
