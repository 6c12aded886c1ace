"""Many runs of the step: what they save, the kernel or XLA, and the devices."""
