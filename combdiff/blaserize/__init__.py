"""The code generator: terms in normal form to a plan of array kernels, and a plan to Python source."""
