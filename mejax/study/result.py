"""The results of a Monte Carlo study."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError, unknown, warn, whole_number
from .._types import Tree
from ..designs import Design
from . import store
from .ledger import Ledger
from .plan import as_label, replicate_data

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Study:
    """What `simulate` returns. `Study.load` reopens a saved one.

    `params`, `se` and `status` are dicts by method, of arrays with a row for each replicate. With
    several conditions they gain a first axis, in the order of `conditions`; `select` picks one.
    A failed fit has NaN estimates and a `Status` above 0. A replicate not yet run has status -1.

    Attributes:
        conditions: The pairs of a design's label and n.
        methods: The methods' names.
        reps: The number of replicates in each condition.
        seed: The seed.
        backend: What summed the rows: "native", "xla" or "one by one", or several joined by "+".
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.conditions: list[tuple[Any, int]] = list(ledger.conditions)
        self.methods: list[str] = list(ledger.methods)
        self.reps: int = ledger.reps
        self.seed: int = ledger.description["seed"]
        self.backend: str = ledger.backend

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle. In those of mejax 0.1.0, the study itself held what its ledger does."""
        if "_ledger" not in state:
            public = {name: value for name, value in state.items() if not name.startswith("_")}
            state = public | {"_ledger": Ledger.of_first_release(state)}
        vars(self).update(state)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Study:
        """Open the study in a folder, finished or not."""
        manifest = store.read_manifest(Path(folder))
        ledger = Ledger(manifest["study"], manifest["reps"])
        ledger.adopt(manifest)
        for task, results in store.read_chunks(Path(folder), ledger.description, damaged=[]):
            ledger.enter(task, results)
        waiting = sum(int(ledger.waiting(index).sum()) for index in range(len(ledger.conditions)))
        if waiting:
            warn(
                f"The study in {folder} is unfinished: {waiting:,} replicates have not been run. "
                "Run it again to resume."
            )
        return cls(ledger)

    def _by_method(self, field: str) -> dict[str, np.ndarray]:
        """Return one field of the results, with a first axis if there are several conditions."""
        arrays = [getattr(results, field) for results in self._ledger.results]
        if len({x.shape for x in arrays}) > 1:
            raise InputError(
                "The designs have different numbers of terms. Pick one with study.select(design, "
                "n)."
            )
        return {
            name: arrays[0][i] if len(arrays) == 1 else np.stack([x[i] for x in arrays])
            for i, name in enumerate(self.methods)
        }

    @property
    def params(self) -> dict[str, np.ndarray]:
        return self._by_method("params")

    @property
    def se(self) -> dict[str, np.ndarray]:
        return self._by_method("se")

    @property
    def status(self) -> dict[str, np.ndarray]:
        return self._by_method("status")

    def _condition(self, design: Any, n: int | None) -> int:
        """Return the index of the one condition with this label and n. None matches any."""
        wanted = None if design is None else as_label(design)
        if wanted is not None and wanted not in self._ledger.designs:
            raise unknown("design", design, self._ledger.designs)
        found = []
        for index, (label, size) in enumerate(self.conditions):
            if wanted in (None, label) and n in (None, size):
                found.append(index)
        if len(found) != 1:
            raise InputError(
                f"Name one condition with design= and n=. The study has {self.conditions}."
            )
        return found[0]

    def select(self, design: Any = None, n: int | None = None) -> Study:
        """The study of one condition, by its design's label and its n."""
        return Study(self._ledger.only(self._condition(design, n)))

    def data(
        self,
        replicate: int,
        design: Any = None,
        n: int | None = None,
        *,
        source: Design | None = None,
    ) -> Tree:
        """Draw one replicate's data again, to look into it.

        A loaded study needs `source`, the design itself, if that holds a function of the user's.
        """
        label, n = self.conditions[self._condition(design, n)]
        if source is None:
            try:
                source = self._ledger.design(label)
            except InputError:
                raise InputError(
                    "A saved study holds no code. Pass the custom design as source=."
                ) from None
            self._ledger.has_changed(label, "these may not be the replicate's data")
        index = whole_number("replicate", replicate, 0, self.reps - 1)
        return replicate_data(source, self.seed, n, index)

    def summary(
        self,
        alpha: float = 0.05,
        null: Any = 0.0,
        asymptotic: bool = True,
        predicted_bias: bool = False,
    ) -> pd.DataFrame:
        """A tidy table, with a row for each design, n, method and term.

        `failed` counts the fits that did not converge; the other columns describe the rest.
        `coverage` is that of Wald intervals, and `rejection` is how often they leave out `null`.
        A column ending in `_mcse` is a Monte Carlo standard error. `asymptotic=False` leaves
        `asymptotic_sd` empty, which saves its integration. `predicted_bias=True` adds that column
        beside `bias`: the limit less the truth, plus the bias of order 1/n.
        """
        import pandas as pd

        from .summary import summarise

        tables = []
        for (label, n), results in zip(self.conditions, self._ledger.results, strict=True):
            table = summarise(self._ledger.designs[label], n, self.methods, results, alpha, null)
            if asymptotic:
                table["asymptotic_sd"] = self._ledger.asymptotic_sd(label).ravel() / np.sqrt(n)
            if predicted_bias:
                place = list(table).index("bias") + 1
                table.insert(place, "predicted_bias", self._ledger.predicted_bias(label, n).ravel())
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def table(self) -> pd.DataFrame:
        """Every estimate, with a row for each design, n, method, replicate and term.

        The other columns are truth, estimate, se and status.
        """
        import pandas as pd

        from .summary import replicates

        tables = []
        for (label, n), results in zip(self.conditions, self._ledger.results, strict=True):
            tables.append(replicates(self._ledger.designs[label], n, self.methods, results))
        return pd.concat(tables, ignore_index=True)

    def plot(self, kind: str | None = None) -> Figure:
        """A figure of "bias" (the default for a grid), "coverage" or "distribution"."""
        from ..figures.studies import plot_study

        return plot_study(self, kind)

    def __repr__(self) -> str:
        failed = sum(int((results.status > 0).sum()) for results in self._ledger.results)
        return (
            f"<Study of {', '.join(self.methods)}: {len(self.conditions)} × {self.reps:,} "
            f"replicates, {failed:,} failed fits>"
        )
