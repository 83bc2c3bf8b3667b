"""The tidy table of a fit by groups."""

import numpy as np
import pandas as pd

from .._tables import wald_columns
from ..fitting.refits.groups import GroupFit, GroupFits


def _message(fit: GroupFit) -> str:
    return fit.failure or " ".join(dict.fromkeys(doubt.message for doubt in fit.doubts))


def group_table(labels: pd.DataFrame, groups: GroupFits) -> pd.DataFrame:
    """Return a row for each group and coefficient. `labels` has a row for each group."""
    fits = groups.fits
    group_of_row = np.repeat(np.arange(len(fits)), len(groups.names))
    wald = wald_columns(
        estimate=np.concatenate([fit.estimates for fit in fits]),
        se=np.concatenate([fit.se for fit in fits]),
        df=np.take([fit.df for fit in fits], group_of_row),
        alpha=0.05,
    )
    status = ["failed" if fit.failure else "converged" for fit in fits]
    table = pd.DataFrame(
        {
            "term": groups.names * len(fits),
            **wald,
            "nobs": np.take(groups.nobs, group_of_row),
            "status": np.take(status, group_of_row),
            "message": np.take([_message(fit) for fit in fits], group_of_row),
        }
    )
    labels = labels.iloc[group_of_row].reset_index(drop=True)
    for name, column in labels.select_dtypes("category").items():
        labels[name] = column.astype(column.cat.categories.dtype)
    labels = labels.rename(columns=lambda name: f"{name}_group" if name in table else name)
    return pd.concat([labels, table], axis=1)
