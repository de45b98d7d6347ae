"""The steps that the public calls share, from arguments to recorded results."""
