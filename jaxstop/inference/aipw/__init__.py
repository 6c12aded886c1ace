"""Augmented inverse-probability weighting: conclusions that survive drift and curvature."""
