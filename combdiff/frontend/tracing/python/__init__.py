"""Runs the user's Python during a trace, so that all of it can meet traced arrays.

NumPy hands most calls to its arguments, but not `np.asarray(x)`, `c[i] = x` or `c.dot(x)`, and Python lets no
object stand in for a float or a truth value. So a trace runs a copy of each function that it reaches, in which
reading a name, calling, storing and branching go through `hooks`. No module, class or function is changed.
"""
