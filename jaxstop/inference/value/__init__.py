"""The value of a policy: of a given one, and of the one that the experiment has learned."""
