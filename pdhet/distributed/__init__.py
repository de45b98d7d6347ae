"""Dask partitions as the source of the sums that asymptotic inference takes."""
