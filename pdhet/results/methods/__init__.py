"""The paragraph of `methods()`, written from `fit_options` alone."""
