"""What a method's intervals cover on a design."""
