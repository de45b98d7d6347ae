"""The path by which the analysis of `decompose` imports `chi2_tail`."""

from pdhet.results.decomposition import chi2_tail

__all__ = ["chi2_tail"]
