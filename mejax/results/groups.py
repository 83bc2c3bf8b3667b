"""The tidy table of a fit by groups."""

import numpy as np
import pandas as pd

from .._tables import wald_columns
from ..fitting.groups import GroupFits


def group_table(labels: pd.DataFrame, fits: GroupFits) -> pd.DataFrame:
    """`labels` has a row for each group."""
    each = np.repeat(np.arange(len(labels)), len(fits.names))
    status = np.where(np.isnan(fits.estimates).any(axis=1), "failed", "converged")
    table = pd.DataFrame(
        {
            "term": fits.names * len(labels),
            **wald_columns(fits.estimates.ravel(), fits.se.ravel(), fits.df[each], 0.05),
            "nobs": fits.nobs[each],
            "status": status[each],
            "message": np.take(fits.messages, each),
        }
    )
    labels = labels.iloc[each].reset_index(drop=True)
    for name, column in labels.select_dtypes("category").items():
        labels[name] = column.astype(column.cat.categories.dtype)
    labels = labels.rename(columns=lambda name: f"{name}_group" if name in table else name)
    return pd.concat([labels, table], axis=1)
