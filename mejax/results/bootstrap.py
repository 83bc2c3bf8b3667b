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
        return self.draws.std().rename("se")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile limits, in the columns 0 and 1."""
        return self.draws.quantile([alpha / 2, (1 + confidence_level(alpha)) / 2]).T.set_axis(
            [0, 1], axis=1
        )

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """By term: estimate, se, lower and upper."""
        limits = self.conf_int(alpha)
        return pd.DataFrame(
            {"estimate": self.params, "se": self.bse, "lower": limits[0], "upper": limits[1]}
        ).rename_axis("term")

    def __repr__(self) -> str:
        return self._text(0.05)

    def _text(self, alpha: float) -> str:
        return (
            f"Bootstrap by {self.by}: {len(self.draws)} resamples, {self.failed} failed; "
            f"percentile limits.\n{text_table(self.table(alpha), index=True)}"
        )
