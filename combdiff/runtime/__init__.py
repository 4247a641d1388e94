"""Calling a compiled function: argument checks, and one kernel for each combination of shapes."""
