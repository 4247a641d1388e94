"""Sparsity as a rewriting of terms, so that the planner needs to know nothing of it.

A sparse tensor becomes a dense one over its entries, and index tables that say where they lie. The tables are
worked out once for each pattern, by joining those of the sparse factors with the deltas in the formula.
"""
