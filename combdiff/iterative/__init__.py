"""Preconditioned iterations for large equations and eigenproblems. SciPy has none of them in this form."""
