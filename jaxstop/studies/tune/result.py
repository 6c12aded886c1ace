"""Moved to ``tuning``."""

from jaxstop.studies.tune.tuning import Tuning

__all__ = ["Tuning"]
