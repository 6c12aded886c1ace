"""The design, its four kinds of part, and the step."""
