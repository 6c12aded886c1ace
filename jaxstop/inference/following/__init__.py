"""A log's history through the step."""
