"""The kinds of model that are fitted to a noisy record, and the criterion that scores them."""
