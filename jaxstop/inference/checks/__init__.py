"""Checks of what the methods assume about a log."""
