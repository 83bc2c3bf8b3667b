"""Drawing for the `plot()` of fits and studies. It is given a result, and imports none."""

# Here, so that the command can list them without importing matplotlib.
STUDY_KINDS = ("bias", "coverage", "power", "distribution", "zip", "nested_loop")
