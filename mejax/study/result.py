"""The results of a Monte Carlo study."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import FitError, InputError, unknown, warn, whole_number
from .._jax import Tree
from ..designs import Design
from ..designs._description import rebuild
from . import store
from .asymptotics import integrate
from .chunks import Results, Task
from .plan import Plan, replicate_key, seed_words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

NOT_RUN = -1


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
        backend: What summed the rows: "native", "xla" or both.
    """

    def __init__(self, description: dict[str, Any], reps: int, plan: Plan | None = None) -> None:
        self._description, self._plan, self.reps, self.backend = description, plan, reps, ""
        self._designs = {design["label"]: design for design in description["designs"]}
        self.methods: list[str] = list(description["methods"])
        self.seed: int = description["seed"]
        self.conditions: list[tuple[Any, int]] = [
            (label, n) for label in self._designs for n in description["n"]
        ]
        self._asymptotic: dict[Any, np.ndarray] = {}
        self._results = []
        for label, _ in self.conditions:
            shape = (len(self.methods), reps, len(self._designs[label]["terms"]))
            self._results.append(
                Results(
                    np.full(shape, np.nan),
                    np.full(shape, np.nan),
                    np.full(shape[:2], NOT_RUN, np.int8),
                )
            )

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Study:
        """Open the study in a folder, finished or not."""
        manifest = store.read_manifest(Path(folder))
        study = cls(manifest["study"], manifest["reps"])
        study._adopt(manifest)
        for task, results in store.read_chunks(Path(folder), manifest["study"], []):
            study._take(task, results)
        if waiting := sum(int((r.status[0] == NOT_RUN).sum()) for r in study._results):
            warn(
                f"The study in {folder} is unfinished: {waiting:,} replicates have not been run. "
                "Run it again to resume."
            )
        return study

    def _adopt(self, manifest: dict[str, Any]) -> None:
        self.backend = manifest.get("backend", "")
        for label, values in zip(self._designs, manifest.get("asymptotic_sd", []), strict=False):
            self._asymptotic[label] = np.array(values, float)

    def _take(self, task: Task, results: Results) -> None:
        for whole, part in zip(self._results[task.condition], results, strict=True):
            whole[:, task.start : task.stop] = part[:, : max(self.reps - task.start, 0)]

    def _by_method(self, field: str) -> dict[str, np.ndarray]:
        arrays = [getattr(results, field) for results in self._results]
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
        if design is not None and design not in self._designs:
            raise unknown("design", design, self._designs)
        found = [
            i
            for i, (label, size) in enumerate(self.conditions)
            if design in (None, label) and n in (None, size)
        ]
        if len(found) != 1:
            raise InputError(
                f"Name one condition with design= and n=. The study has {self.conditions}."
            )
        return found[0]

    def select(self, design: Any = None, n: int | None = None) -> Study:
        """The study of one condition, by its design's label and its n."""
        index = self._condition(design, n)
        label, n = self.conditions[index]
        part = Study(
            {**self._description, "designs": [self._designs[label]], "n": [n]}, 0, self._plan
        )
        part.reps = self.reps
        part.backend = self.backend
        part._results = [self._results[index]]
        part._asymptotic = self._asymptotic
        return part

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
        if source is None and self._plan is not None:
            source = self._plan.designs[label]
        if source is None:
            try:
                source = rebuild(self._designs[label]["design"])
            except InputError:
                raise InputError(
                    "A saved study holds no code. Pass the custom design as source=."
                ) from None
        index = whole_number("replicate", replicate, 0, self.reps - 1)
        return source.sample(replicate_key(seed_words(self.seed), n, index), n)

    def _asymptotic_sd(self, label: Any) -> np.ndarray:
        """For one observation, by method and term; NaN where no ACM can be trusted."""
        if label not in self._asymptotic:
            values = np.full((len(self.methods), len(self._designs[label]["terms"])), np.nan)
            for i, method in enumerate(self._plan.methods.values() if self._plan else ()):
                assert self._plan is not None
                try:
                    result = integrate(self._plan.designs[label], method, self._plan.nuisance, 0.75)
                except (InputError, FitError):
                    continue
                values[i] = result.sd if result.error < 0.05 else np.nan
            self._asymptotic[label] = values
        return self._asymptotic[label]

    def _asymptotics_as_data(self) -> list[Any]:
        return [np.ma.masked_invalid(self._asymptotic_sd(x)).tolist() for x in self._designs]

    def _predicted_bias(self, label: Any, n: int) -> np.ndarray:
        """By method and term; NaN where it cannot be had."""
        own, plan = self._designs[label], self._plan
        values = np.full((len(self.methods), len(own["terms"])), np.nan)
        for i, name in enumerate(self.methods):
            with suppress(InputError, FitError):
                design = plan.designs[label] if plan else rebuild(own["design"])
                method = plan.methods[name] if plan else name
                result = integrate(design, method, self._description["nuisance"])
                if result.error < 0.05:
                    values[i] = result.limit - np.array(own["truth"]) + result.bias / n
        return values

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
        for (label, n), results in zip(self.conditions, self._results, strict=True):
            table = summarise(self._designs[label], n, self.methods, results, alpha, null)
            if asymptotic:
                table["asymptotic_sd"] = self._asymptotic_sd(label).ravel() / np.sqrt(n)
            if predicted_bias:
                place = list(table).index("bias") + 1
                table.insert(place, "predicted_bias", self._predicted_bias(label, n).ravel())
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def table(self) -> pd.DataFrame:
        """Every estimate, with a row for each design, n, method, replicate and term.

        The other columns are truth, estimate, se and status.
        """
        import pandas as pd

        from .summary import replicates

        each = zip(self.conditions, self._results, strict=True)
        tables = [replicates(self._designs[label], n, self.methods, x) for (label, n), x in each]
        return pd.concat(tables, ignore_index=True)

    def plot(self, kind: str | None = None) -> Figure:
        """A figure of "bias" (the default for a grid), "coverage" or "distribution"."""
        from ..figures.studies import plot_study

        return plot_study(self, kind)

    def __repr__(self) -> str:
        failed = sum(int((results.status > 0).sum()) for results in self._results)
        return (
            f"<Study of {', '.join(self.methods)}: {len(self.conditions)} × {self.reps:,} "
            f"replicates, {failed:,} failed fits>"
        )
