"""What the results of tests say and draw."""
