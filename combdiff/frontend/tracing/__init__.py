"""Traces a Python function that uses NumPy into the same terms as the parser makes."""
