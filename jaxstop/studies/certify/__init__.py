"""A bound on false winners over a whole region of problems."""
