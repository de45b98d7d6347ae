"""What `placebo` and `power` compute: the test, simulated on the user's own data."""
