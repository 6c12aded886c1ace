"""Studies and timings. Run one with ``python -m experiments.NAME``."""
