"""Running and analysing a real experiment."""
