"""The null hypotheses: one file each, and the table that joins them."""
