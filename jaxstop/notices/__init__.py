"""The catalogue of notices. Every warning that jaxstop gives is worded in this package."""
