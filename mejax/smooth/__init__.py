"""Deconvolution kernels and thin-plate bases, and the two estimators built on them."""
