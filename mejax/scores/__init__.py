"""Estimating functions, a file for each model. `methods` stacks them into estimators."""
