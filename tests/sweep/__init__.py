"""What `fit` accepts, judged against a simulated truth.

A case is one choice of each option (`options`). `design` chooses the cases, and `hard_cases` adds
some by name. For each, `assumptions` reads from a fit's summary how awkward the data may be, and
`population`, `measurements` and `samples` draw such data with NumPy. `replicates` fits them,
`measures` compares the fits with the truth, and `judge` gives the verdict, with `excuses`.
"""
