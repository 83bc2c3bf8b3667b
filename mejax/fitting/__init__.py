"""From a formula's arrays to a solved stack. Nothing here builds a result or gives a warning.

A fit takes these steps, whichever way it was asked for:

1. `request` reads the table, and `regression` lays its rows out for the engine.
2. `decide` runs the `checks` that come before a fit, and settles the `Decisions`.
3. `solve` fits the ordinary model and then the corrected one. `covariance` says what `cov_type`
   means. The result is `Solved`, with its doubts.

`refits` fits many data sets like a first one as one batch, and `as_estimator` hands a regression to
a study or to JAX. Whatever differs between a GLM, a GEE and a Cox model is in `outcomes`.
"""
