"""Tuning a design by gradient."""
