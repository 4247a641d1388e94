"""Definitions as LaTeX that needs only amsmath and amssymb."""

from combdiff.printing.latex.equations import formula

__all__ = ["formula"]
