"""From a formula's text to the values of its terms on the user's columns."""
