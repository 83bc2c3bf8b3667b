"""Drawing for the `plot()` of fits and studies. It is given a result, and imports none."""
