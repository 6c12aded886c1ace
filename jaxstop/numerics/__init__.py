"""Linear algebra, random numbers and Gaussian integrals for the hot path."""
