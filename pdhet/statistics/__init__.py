"""Test statistics: arrays in, one row of values a draw out."""
