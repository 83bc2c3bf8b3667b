"""A study of a regression whose fit needs whole tables: clusters, a survey, counts or a GEE.

The pilot fixes the model's form. `reading` then does for each data set, in native code, what `fit`
does to lay out its table, with the `roles` of the columns and the `places` of coupled rows.
`fitter` solves them all as one batch. It raises no error for a data set. If one fails, or
`refusals` finds that `fit` might refuse it, it is given to `fit` itself, which has the last word.
"""
