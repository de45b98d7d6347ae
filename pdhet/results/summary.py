"""The documented path of `Summary`."""

from pdhet.render.summary import Summary

__all__ = ["Summary"]
