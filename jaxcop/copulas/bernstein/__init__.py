"""Bernstein and checkerboard copulas: a table of cell masses, and a shape for the mass inside each cell."""
