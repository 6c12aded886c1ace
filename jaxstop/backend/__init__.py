"""Running one loop many times: as one kernel with a run in each lane, or under ``vmap``."""
