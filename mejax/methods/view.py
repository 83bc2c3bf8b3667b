"""One row of a model, at given parameters, from which a method takes what it needs."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from .._linalg import small_inverse
from ..measurement import Evidence, Measurement, Offer
from ..measurement.covariates import Components, Reading
from ..measurement.labels import one_hot
from ..scores.outcome import Outcome
from ..scores.row import Nodes, Posterior, Row, RowError
from .model import Model, Record


def _vector(values: Array) -> Array:
    return jnp.zeros(0) if values is None else values


def _assembled(size: int, parts: Sequence[tuple[Sequence[int], Array, Array]]) -> Posterior:
    """A mean and a covariance from those of independent groups of coordinates."""
    if len(parts) == 1 and list(parts[0][0]) == list(range(size)):
        return Posterior(*parts[0][1:])
    mean, cov = [0.0] * size, [[0.0] * size for _ in range(size)]
    for coordinates, own_mean, own_cov in parts:
        for i, a in enumerate(coordinates):
            mean[a] = own_mean[i]
            for j, b in enumerate(coordinates):
                cov[a][b] = own_cov[i, j]
    return Posterior(jnp.array(mean), jnp.array(cov).reshape(size, size))


def weighted_sum(parts: Sequence[tuple[Array, Tree]]) -> Tree:
    scaled = [jax.tree.map(partial(operator.mul, weight), value) for weight, value in parts]
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *scaled)


@dataclass(frozen=True)
class View:
    model: Model
    params: dict[str, Tree]  # of the whole stack
    record: Record
    assumed: tuple[int, ...] | None = None  # true levels of the mc() covariates, for the recorded

    @property
    def beta(self) -> Array:
        return self.params["beta"]

    @cached_property
    def regressors(self) -> Array:
        return jnp.concatenate([_vector(self.record.z), _vector(self.record.related)])

    def evidence(self, own: Measurement) -> tuple[Tree, Evidence]:
        """A measurement's parameters, and what it sees of the row."""
        i, record = self.model.measurements.index(own), self.record
        params = self.params["error"][i] if "error" in self.params else ()
        w = jnp.stack([record.w[a] for a in own.terms])
        checks = 1.0 if record.checks is None else record.checks
        precision = 1.0 if record.precision is None else record.precision
        return params, Evidence(w, record.details[i], self.regressors, checks, precision)

    # The row, for the scores

    @cached_property
    def levels(self) -> list[Array]:
        first, sizes = self.model.columns.noisy, self.model.columns.levels
        if self.assumed is None:
            return [one_hot(self.record.w[first + i], size) for i, size in enumerate(sizes)]
        return [np.eye(size)[level] for size, level in zip(sizes, self.assumed, strict=True)]

    @cached_property
    def recorded(self) -> Row:
        """The row as if nothing had any error."""
        record, columns = self.record, self.model.columns
        return Row(
            y=record.y,
            z=_vector(record.z),
            offset=0.0 if record.offset is None else record.offset,
            w=_vector(record.w)[: columns.noisy],
            error=RowError(np.zeros(columns.noisy), np.zeros((columns.noisy, columns.noisy))),
            columns=columns.at(record, self.levels),
            place=record.place,
        )

    @property
    def at_readings(self) -> Nodes:
        return Nodes.at(self.recorded.columns.features(self.recorded.w))

    @cached_property
    def row(self) -> Row:
        """The row with its classical errors."""
        errors = [
            (own.terms, own.error(*self.evidence(own)))
            for own in self.model.continuous
            if Offer.ERROR in own.offers
        ]
        mean, cov = _assembled(self.model.columns.noisy, [(t, e.mean, e.cov) for t, e in errors])
        laws = [(tuple(t[i] for i in part), law) for t, e in errors for part, law in e.laws]
        if self.record.kept is not None:
            cov = self.record.kept * cov
        return self.recorded._replace(w=self.recorded.w - mean, error=RowError(mean, cov, laws))

    @cached_property
    def outcome(self) -> Outcome:
        """The model of the response as it was recorded."""
        response = self.model.response
        if response is None:
            return self.model.outcome
        return self.model.glm.mislabelled(self.matrix(response))

    # The true covariates

    @cached_property
    def reading(self) -> Reading:
        """What the model of X sees. X may depend on the true levels of the labels too."""
        row, own = self.row, self.model.classical
        z = jnp.concatenate([self.regressors, *(level[1:] for level in self.levels)])
        if len(own) == len(row.w):
            return Reading(row.w, row.error.cov, z)
        cov = jnp.array([[row.error.cov[a, b] for b in own] for a in own])
        return Reading(jnp.stack([row.w[a] for a in own]), cov, z)

    @cached_property
    def components(self) -> Components:
        """The law of the true covariates given the row, as a mixture of normals."""
        model = self.model
        direct = [
            (own.terms, *own.posterior(*self.evidence(own)))
            for own in model.continuous
            if Offer.ERROR not in own.offers
        ]
        if not model.classical:
            return [(1.0, _assembled(model.columns.noisy, direct))]
        return [
            (weight, _assembled(model.columns.noisy, [(model.classical, *x), *direct]))
            for weight, x in model.covariates.posterior(self.params.get("covariates"), self.reading)
        ]

    @property
    def posterior(self) -> Posterior:
        """That law, where it is one normal."""
        ((_, x),) = self.components
        return x

    # The true levels

    def matrix(self, own: Measurement) -> Array:
        return jnp.asarray(own.matrix(self.evidence(own)[0]))

    def _each_level(self, by_term: list[Array]) -> Iterator[tuple[Array, "View"]]:
        for levels in itertools.product(*map(range, self.model.columns.levels)):
            weight = math.prod(own[k] for own, k in zip(by_term, levels, strict=True))
            yield weight, replace(self, assumed=levels)

    def at_true_levels(self, function: Callable[["View"], Tree]) -> Tree:
        """Σ_k M⁻¹[k, j] function(level k), whose mean is the function at the true level."""
        if not self.levels:
            return function(self)
        pairs = zip(self.model.labels, self.levels, strict=True)
        columns = [small_inverse(self.matrix(own)) @ level for own, level in pairs]
        return weighted_sum([(w, function(view)) for w, view in self._each_level(columns)])

    @cached_property
    def level_chances(self) -> tuple[Array, Array, list["View"]]:
        """Of each set of true levels: given z, by a multinomial logit, and given the labels too."""
        pairs = zip(self.model.labels, self.levels, strict=True)
        rows = [level @ self.matrix(own) for own, level in pairs]
        likelihood, views = zip(*self._each_level(rows), strict=True)
        odds = jnp.append(1.0, jnp.exp(self.regressors @ self.params["labels"]))
        joint = odds * jnp.stack(likelihood)
        return odds / odds.sum(), joint / joint.sum(), list(views)

    def given_labels(self) -> list[tuple[Array, "View"]]:
        """The views over which a structural method averages inside its score."""
        if "labels" not in self.params:
            return [(1.0, self)]
        _, chances, views = self.level_chances
        return list(zip(chances, views, strict=True))

    def structural(self, function: Callable[["View"], Tree]) -> Tree:
        """Beside me() terms the labels have no model, and the whole score is averaged over M⁻¹."""
        return function(self) if "labels" in self.params else self.at_true_levels(function)
