"""Reads FCIDUMP files, in the dialects of the programs that write them."""

from combdiff.manybody.fcidump.reader import read_fcidump

__all__ = ["read_fcidump"]
