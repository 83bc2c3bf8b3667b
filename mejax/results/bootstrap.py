"""The result of a bootstrap."""

from dataclasses import dataclass

import pandas as pd

from .._errors import confidence_level
from .._text import text_table


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """What `Fit.bootstrap` returns.

    Attributes:
        params: The original estimates.
        draws: A row of estimates for each resample, NaN where its fit failed.
        failed: How many failed.
        by: "row" or "cluster".
    """

    params: pd.Series
    draws: pd.DataFrame
    failed: int
    by: str

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().rename("se")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile limits, in the columns 0 and 1."""
        level = confidence_level(alpha)
        limits = self.draws.quantile([alpha / 2, (1 + level) / 2])
        return limits.T.set_axis([0, 1], axis=1)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """By term: estimate, se, lower and upper."""
        limits = self.conf_int(alpha)
        return pd.DataFrame(
            {"estimate": self.params, "se": self.bse, "lower": limits[0], "upper": limits[1]}
        ).rename_axis("term")

    def __repr__(self) -> str:
        return text_of(self, 0.05)


def text_of(bootstrap: Bootstrap, alpha: float) -> str:
    """Return a bootstrap as text, with limits that leave out `alpha` of the draws."""
    return (
        f"Bootstrap by {bootstrap.by}: {len(bootstrap.draws)} resamples, {bootstrap.failed} "
        f"failed; percentile limits.\n{text_table(bootstrap.table(alpha), index=True)}"
    )
