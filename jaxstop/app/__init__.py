"""Files, live experiments, the report and the command. Nothing below imports it."""
