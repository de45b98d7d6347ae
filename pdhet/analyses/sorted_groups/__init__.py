"""What `sorted_groups` computes: out-of-fold predictions of the effect, and their groups."""
