"""`report`, which runs the other calls on one sample and joins their answers."""
