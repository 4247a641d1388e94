"""The kernels that portable code calls, for each array library but NumPy. Importing one imports its library."""
