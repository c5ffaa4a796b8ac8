"""The numbers that the fit, a preview or the solvers share with C. `setup.py` runs this file."""

KNOTS = 13  # of a curve
NO_INFLUENCE = 1e-9  # a limited signal that moves less, beside the others, cannot be moved
IN_HAND = 2e-5  # of a rate limit, for each sample before a previewed limit of that input
