"""Fits with a smooth term, a curve or a map, which are no sum over rows."""
