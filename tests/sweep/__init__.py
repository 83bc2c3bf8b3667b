"""Every combination that `fit` accepts, against a simulated truth.

`cases` lists the options from mejax's own tables, `truth` draws data with NumPy alone, and `judge`
compares. The tests run a set that covers every pair of options; `make sweep` runs the full set.
"""
