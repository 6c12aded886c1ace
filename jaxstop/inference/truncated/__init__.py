"""The paper's truncated normal."""
