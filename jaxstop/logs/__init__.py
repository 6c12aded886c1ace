"""A log as arrays, and the sums over its rows."""
