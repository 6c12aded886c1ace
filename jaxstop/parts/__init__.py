"""What a design is made of: problems, the model, policies and rules."""
