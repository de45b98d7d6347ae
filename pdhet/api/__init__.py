"""One file a public call, named after it."""
