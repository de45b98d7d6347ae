"""What the paragraphs of `methods()` share. They are written from `fit_options` alone."""
