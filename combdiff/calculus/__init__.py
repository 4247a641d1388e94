"""The differentiator: abstraction elimination to B and C combinators, and their pullbacks."""
