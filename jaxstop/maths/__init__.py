"""Distributions, small matrices, quadrature and least squares, in plain JAX."""
