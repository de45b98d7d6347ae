"""From a formula and a frame to clean samples, their design and its draws."""
