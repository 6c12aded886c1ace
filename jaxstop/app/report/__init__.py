"""The page that colleagues read."""
