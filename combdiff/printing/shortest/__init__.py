"""The shortest form of a formula, which is for people to read. Nothing here changes what runs."""

from combdiff.printing.shortest.search import shortest

__all__ = ["shortest"]
