"""From the jaxprs of one run to a single function for a CPU or a GPU."""
