"""Intervals and tests after the stop."""
