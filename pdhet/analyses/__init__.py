"""What each call other than the tests computes, from one contrast to its result."""
