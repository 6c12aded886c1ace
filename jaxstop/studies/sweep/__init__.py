"""Grids of designs, run in resumable chunks."""
