"""The experiment step, and the loops that run it on simulated or logged data."""
