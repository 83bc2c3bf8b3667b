"""Pickles that released versions made, and what those versions said of them."""
