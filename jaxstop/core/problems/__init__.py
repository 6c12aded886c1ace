"""The worlds in which experiments are simulated."""
