"""The kernels that printed code calls, for each array library. Importing one imports its library."""
