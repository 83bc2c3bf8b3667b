"""GLM families and links."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError, lookup
from .._types import Array, Scalar

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    name: str
    inverse: Function
    forward: Function


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda eta: eta, lambda mu: mu),
        Link("log", jnp.exp, jnp.log),
        Link("logit", jax.lax.logistic, lambda mu: jnp.log(mu / (1 - mu))),
        Link(
            "probit",
            lambda eta: jax.lax.erfc(-eta / 2**0.5) / 2,
            lambda mu: 2**0.5 * jax.lax.erf_inv(2 * mu - 1),
        ),
        Link("cloglog", lambda eta: -jnp.expm1(-jnp.exp(eta)), lambda mu: jnp.log(-jnp.log1p(-mu))),
        Link("inverse", lambda eta: 1 / eta, lambda mu: 1 / mu),
        Link("inverse_square", jax.lax.rsqrt, lambda mu: 1 / mu**2),
        Link("sqrt", lambda eta: jnp.where(eta > 0, eta**2, jnp.nan), jnp.sqrt),
    )
}


@lru_cache(maxsize=64)
def _custom_link(inverse: Function) -> Link:
    def forward(mu: Array) -> Array:
        """Only starting values need this, so a few short Newton steps will do."""

        def step(_: Array, eta: Array) -> Array:
            value, slope = jax.jvp(inverse, (eta,), (jnp.ones_like(eta),))
            longest = 1 + jnp.abs(eta) / 2
            return eta + jnp.clip((mu - value) / slope, -longest, longest)

        return jax.lax.fori_loop(0, 30, step, jnp.full_like(mu, 0.5))

    return Link("custom", inverse, forward)


def as_link(link: str | Function) -> Link:
    if callable(link):
        return _custom_link(link)
    return lookup("link", link.replace(" ", "_") if isinstance(link, str) else link, LINKS)


@dataclass(frozen=True)
class Family:
    """A variance function and a link. Only the negative binomial's variance uses theta."""

    name: str
    variance: Callable[[Array, Scalar], Array]
    link: Link
    canonical: tuple[str, float] = ("", 1.0)  # the link for which (dμ/dη)/V is this constant
    domain: str = "real"  # of the mean: "real", "positive" or "unit"
    dispersed: bool = True  # whether the dispersion is estimated

    @property
    def law(self) -> str:
        """The family's name without "quasi"."""
        return self.name.removeprefix("quasi")

    @property
    def variance_power(self) -> float:
        """p, where V(μ) = μ^p. Any p gives an unbiased score, so the other families take 1."""
        return {"gaussian": 0.0, "gamma": 2.0, "inverse_gaussian": 3.0}.get(self.law, 1.0)

    def __reduce__(self) -> Any:
        """By name where it has one, so that a family is still equal to itself once unpickled."""
        link = self.link.name if LINKS.get(self.link.name) == self.link else self.link.inverse
        if self.name in FAMILIES:
            return as_family, (self.name, link)
        return Family, (self.name, self.variance, self.link)

    @property
    def is_canonical(self) -> bool:
        return self.link.name == self.canonical[0]

    def is_(self, law: str) -> bool:
        return self.law == law and self.is_canonical

    def mean(self, eta: Array) -> Array:
        """NaN outside the family's range, so that Newton shortens a step that goes there."""
        return self.within_range(self.link.inverse(eta))

    def within_range(self, mu: Array) -> Array:
        if self.domain == "real" or self.link.name in ("logit", "probit", "cloglog"):
            return mu
        if self.domain == "positive" and self.link.name == "log":
            return mu
        return jnp.where((mu > 0) & ((mu < 1) | (self.domain != "unit")), mu, jnp.nan)

    def start(self, y: Array) -> Array:
        """A mean near y and inside the family's range."""
        if self.domain == "unit":
            return (y + 0.5) / 2
        if self.law in ("poisson", "negative_binomial"):
            return y + 0.1
        return y


def _binomial_variance(mu: Array, _: Scalar) -> Array:
    return jnp.maximum(mu * (1 - mu), jnp.finfo(mu.dtype).eps / 2 * (mu > 0.5) + 1e-30)


_POISSON = Family(
    name="poisson",
    variance=lambda mu, _: mu,
    link=LINKS["log"],
    canonical=("log", 1.0),
    domain="positive",
    dispersed=False,
)
_BINOMIAL = Family(
    name="binomial",
    variance=_binomial_variance,
    link=LINKS["logit"],
    canonical=("logit", 1.0),
    domain="unit",
    dispersed=False,
)
FAMILIES = {
    family.name: family
    for family in (
        Family("gaussian", lambda mu, _: jnp.ones_like(mu), LINKS["identity"], ("identity", 1.0)),
        _POISSON,
        replace(_POISSON, name="quasipoisson", dispersed=True),
        _BINOMIAL,
        replace(_BINOMIAL, name="quasibinomial", dispersed=True),
        Family("gamma", lambda mu, _: mu**2, LINKS["inverse"], ("inverse", -1.0), "positive"),
        Family(
            "inverse_gaussian",
            lambda mu, _: mu**3,
            LINKS["inverse_square"],
            ("inverse_square", -0.5),
            "positive",
        ),
        Family(
            "negative_binomial",
            lambda mu, theta: mu + mu**2 / theta,
            LINKS["log"],
            domain="positive",
            dispersed=False,
        ),
    )
}


@dataclass(frozen=True, kw_only=True)
class Quasi:
    """A quasi-likelihood family.

    Attributes:
        variance: A JAX function of the mean. The dispersion multiplies it.
        link: A link's name, or the inverse link as a JAX function.
    """

    variance: Function
    link: str | Function = "identity"


@lru_cache(maxsize=64)
def _quasi(variance: Function, link: Link) -> Family:
    def positive(mu: Array, _: Scalar) -> Array:
        value = variance(mu) * jnp.ones_like(mu)
        return jnp.where(value > 0, value, jnp.nan)

    return Family("quasi", positive, link)


def as_family(family: Any, link: Any = None) -> Family:
    if isinstance(family, Quasi):
        if not callable(family.variance):
            raise InputError(
                "Quasi(variance=...) needs a function of the mean, such as lambda mu: mu**2."
            )
        return _quasi(
            family.variance,
            as_link(family.link if link is None else link),
        )
    known = lookup("family", family, FAMILIES)
    return known if link is None else replace(known, link=as_link(link))
