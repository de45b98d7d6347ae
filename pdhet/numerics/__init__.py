"""Kernel sums, least squares, alignment and other arithmetic on arrays."""
