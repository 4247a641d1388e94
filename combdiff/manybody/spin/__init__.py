"""Spin as a symmetry: formulas over spin orbitals become formulas over spin blocks, or over spatial orbitals."""
