"""Unmeasured loads that repeat: found, and taken out of the signals before the fit."""
