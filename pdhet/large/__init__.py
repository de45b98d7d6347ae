"""Inference for large samples, from passes of sums: normal laws and counted draws."""
