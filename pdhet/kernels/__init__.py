"""The kernel, its bandwidth, and the ways to sum it over pairs of rows."""
