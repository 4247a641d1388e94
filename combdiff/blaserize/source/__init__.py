"""Prints a plan as Python, last of all: to run now, or as a module that runs without combdiff."""
