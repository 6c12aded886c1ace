"""One run of an experiment, batch by batch."""
