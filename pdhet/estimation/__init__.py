"""Regression, the effect under the null, refits, learners and variances."""
