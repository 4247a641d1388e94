"""Exact Laurent polynomials in scalar functions, for derivations with thousands of terms and no indices."""
