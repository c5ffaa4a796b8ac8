"""Dynamics that no curve straightens: lags, gains and dead times that follow a signal."""
