"""What an experiment is made of: problems, policies and the design that joins them."""
