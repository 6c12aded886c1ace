"""Planning a trial from its rates or means."""
