"""What `decompose` computes: the effect's slopes, and their tests."""
