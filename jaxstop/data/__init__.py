"""A log as plain arrays, sufficient statistics, and the fit."""
