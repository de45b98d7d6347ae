"""A folder for each call, with all that it alone computes."""
