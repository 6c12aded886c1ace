"""Rare false winners, from runs in worlds where they are common."""
