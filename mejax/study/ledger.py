"""A study's replicates, and what theory says of them. `simulate` fills it, and `Study` shows it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import FitError, InputError, collected, warn
from ..designs import Design
from ..designs.description import describe, rebuild
from ..designs.for_studies import Level
from ..engine import Estimator, standard_errors
from .asymptotics import Integral, integrate
from .chunks import Task
from .job import Job
from .plan import Label, Plan
from .population import Populations
from .probe import probe_of, reproduces
from .replicates import NOT_RUN, Results

QUICK_RESOLUTION = 0.75  # of the quadrature behind a summary's column, which needs few digits
LARGEST_ERROR = 0.05  # of integration, past which a summary leaves the cell empty


def _runs_user_code(plan: Plan, label: Label) -> bool:
    """Return whether a design or a method may hold a function of the user's."""
    if not all(isinstance(method, str) for method in plan.methods.values()):
        return True
    try:
        rebuild(describe(plan.designs[label]))
    except InputError:
        return True
    return False


class Ledger:
    """The results of every condition, with a place for each replicate that is still to come.

    Attributes:
        description: The study as plain data, from `Plan.description`.
        reps: The number of replicates in each condition.
        plan: The designs and methods themselves, unless the study was loaded from a folder.
        designs: The entry of each design in the description, by label.
        conditions: The pairs of a design's label and n.
        results: The replicates of each condition.
        backend: What summed the rows, as `Study.backend` gives it.
    """

    def __init__(self, description: dict[str, Any], reps: int, plan: Plan | None = None) -> None:
        self.description = description
        self.reps = reps
        self.plan = plan
        self.methods: list[str] = list(description["methods"])
        self.designs = {entry["label"]: entry for entry in description["designs"]}
        self.conditions = [(label, n) for label in self.designs for n in description["n"]]
        self.results = [self._not_run(label) for label, _ in self.conditions]
        self.backend = ""
        self._asymptotic_sds: dict[Label, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the fitters that the plan has prepared, which hold local functions."""
        return vars(self) | {"plan": None if self.plan is None else replace(self.plan)}

    @classmethod
    def of_first_release(cls, study: dict[str, Any]) -> "Ledger":
        """Return the ledger from the attributes of a study that mejax 0.1.0 pickled."""
        # A copy of the plan has none of the estimators that it had chosen, which are out of date.
        plan = None if study["_plan"] is None else replace(study["_plan"])
        ledger = cls(study["_description"], study["reps"], plan)
        ledger.results = study["_results"]
        ledger.backend = study["backend"]
        ledger._asymptotic_sds = study["_asymptotic"]
        return ledger

    def _not_run(self, label: Label) -> Results:
        return Results.not_run(len(self.methods), self.reps, len(self.designs[label]["terms"]))

    def adopt(self, manifest: dict[str, Any]) -> None:
        """Take over what a saved study knows beside its replicates."""
        self.backend = manifest.get("backend", "")
        for label, values in zip(self.designs, manifest.get("asymptotic_sd", []), strict=False):
            self._asymptotic_sds[label] = np.array(values, float)

    def enter(self, task: Task, results: Results) -> None:
        """Keep a task's results, but for any replicates past the study's number."""
        wanted = max(self.reps - task.start, 0)
        self.results[task.condition].enter(results.first(wanted), task.start)

    def note_backends(self, backends: set[str]) -> None:
        """Add to the record of what has summed the rows."""
        earlier = set(self.backend.split("+")) - {""}
        self.backend = "+".join(sorted(earlier | backends))

    def waiting(self, condition: int) -> np.ndarray:
        """Return whether each replicate of a condition is still to be run."""
        return self.results[condition].status[0] == NOT_RUN

    def levels(self, label: Label) -> dict[str, Level]:
        """Return the level of each factor in a design. There are none outside a grid."""
        return self.designs[label].get("factors", {})

    def only(self, labels: list[Label], sizes: list[int]) -> "Ledger":
        """Return the ledger of some designs at some n, which shares this one's arrays."""
        entries = [self.designs[label] for label in labels]
        part = Ledger(self.description | {"designs": entries, "n": sizes}, 0, self.plan)
        part.reps = self.reps
        part.backend = self.backend
        by_condition = dict(zip(self.conditions, self.results, strict=True))
        part.results = [by_condition[condition] for condition in part.conditions]
        part._asymptotic_sds = self._asymptotic_sds
        return part

    def design(self, label: Label) -> Design:
        """Return a design itself. A loaded study rebuilds it, which fails for a custom one."""
        if self.plan is not None:
            return self.plan.designs[label]
        return rebuild(self.designs[label]["design"])

    def has_changed(self, label: Label, consequence: str) -> bool:
        """Return whether a design's replicates no longer come out the same, and if so, warn.

        A user's function may read a variable that has changed since, such as that of a loop.
        """
        plan = self.plan
        if plan is None or not _runs_user_code(plan, label):
            return False
        condition = (label, self.description["n"][0])
        results = self.results[self.conditions.index(condition)]
        task = Task(plan.conditions.index(condition), 0, self.reps)
        if plan.functions and plan.native.methods:  # these suffice, and are sure to repeat
            plan = plan.native
            places = [self.methods.index(name) for name in plan.methods]
            results = Results(results.params[places], results.se[places], results.status[places])
        job = Job(plan, "xla" if self.backend == "xla" else "auto", self.reps)
        with collected():
            if reproduces(job, *probe_of(task, results)):
                return False
        warn(
            f"A function of the design {label!r}, or of a method, reads a value that has changed "
            f"since the study ran, so {consequence}. Pass such values through args=."
        )
        return True

    def _trusted_integrals(self, label: Label, resolution: float) -> Iterator[tuple[int, Integral]]:
        """Yield the place and the asymptotics of each method whose integral can be trusted."""
        try:
            populations = Populations(self.design(label), resolution, is_one_off=True)
        except InputError:
            return
        for place, name in enumerate(self.methods):
            method = name if self.plan is None else self.plan.methods[name]
            if not isinstance(method, str | Estimator):
                continue
            try:
                integral = integrate(populations, method, self.description["nuisance"])
            except (InputError, FitError):
                continue
            if integral.error < LARGEST_ERROR:
                yield place, integral

    def _has_theory(self, label: Label, column: str) -> bool:
        """Return whether a column can be integrated. A Python function has no equations."""
        if self.plan is not None and not self.plan.native.methods:
            return False
        return not self.has_changed(label, f"{column} is left empty")

    def _unknown_values(self, label: Label) -> np.ndarray:
        return np.full((len(self.methods), len(self.designs[label]["terms"])), np.nan)

    def asymptotic_sd(self, label: Label) -> np.ndarray:
        """Return the standard deviations for one row, by method and term; NaN where unknown."""
        if label not in self._asymptotic_sds:
            values = self._unknown_values(label)
            if not self._has_theory(label, "asymptotic_sd"):
                return values
            if self.plan is not None:  # a loaded study shows only what was saved with it
                for place, integral in self._trusted_integrals(label, QUICK_RESOLUTION):
                    values[place] = standard_errors(integral.root.cov)
            self._asymptotic_sds[label] = values
        return self._asymptotic_sds[label]

    def asymptotic_sds_as_data(self) -> list[list[list[float | None]]]:
        """Return `asymptotic_sd` of each design for JSON, with None in place of NaN."""
        return [np.ma.masked_invalid(self.asymptotic_sd(label)).tolist() for label in self.designs]

    def predicted_bias(self, label: Label, n: int) -> np.ndarray:
        """Return the bias that theory gives for n rows, by method and term; NaN where unknown."""
        values = self._unknown_values(label)
        if not self._has_theory(label, "predicted_bias"):
            return values
        truth = np.array(self.designs[label]["truth"])
        for place, integral in self._trusted_integrals(label, resolution=1.0):
            with suppress(InputError):  # a Cox model and GMM have no bias of order 1/n
                values[place] = integral.root.limit - truth + integral.bias() / n
        return values
