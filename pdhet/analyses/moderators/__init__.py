"""What `moderators` computes: a test for each term, and the effect in each group."""
