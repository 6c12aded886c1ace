"""Logs and design files as people save them."""
