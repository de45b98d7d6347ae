"""Passes of sums, order statistics, threads and progress."""
