"""From evaluated terms to clean samples, their design and its draws."""
