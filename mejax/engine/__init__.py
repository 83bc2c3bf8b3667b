"""From an estimating function to an estimate. The engine knows no model."""
