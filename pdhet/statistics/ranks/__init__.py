"""The rank test, which is also the default's safety net.

`statistic` sets the test up, and `scores` defines what it sums. The least statistic over all
constant effects is found exactly by `sweep` or, with ties or covariates, searched for by
`smoothed`.
"""
