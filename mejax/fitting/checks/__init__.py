"""Checks on a regression. Each returns its doubts or raises a refusal, and changes nothing."""
