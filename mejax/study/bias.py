"""The bias of order 1/n of any estimating function (Rilstone, Srivastava and Ullah, 1996).

With J = E ∂ψ/∂θ, the influence d = -J⁻¹ψ and its covariance Σ,

    n × bias → -J⁻¹ (E[(∂ψ/∂θ) d] + ½ Σ_jk Σ_jk E ∂²ψ/∂θ_j∂θ_k)

The derivatives are differences along the axes of Σ. Autodiff would leave out whatever ψ holds
fixed with `stop_gradient`, as Fisher scoring does its weights, and the curvature at a kink.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from .._jax import Array, Tree, real
from ..engine import Equations, Operands, Solution, XlaBackend, standard_errors

STEP = {"float64": 2e-3, "float32": 5e-2}  # in standard deviations for one row


def _axes(cov: Array) -> tuple[Array, Array]:
    """Rows a for which Σ = Σ a a', and the rows that give a vector's coordinates along them."""
    sd = standard_errors(cov)
    scale = jnp.where(sd > 0, sd, 1.0)
    sizes, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(cov / jnp.outer(scale, scale)))
    real_axis = sizes > 1e-12
    lengths = jnp.sqrt(jnp.where(real_axis, sizes, 1.0))
    scale = jax.lax.stop_gradient(scale)
    return (vectors * lengths * real_axis).T * scale, (vectors / lengths * real_axis).T / scale


def _slope_and_curvature(function: Callable[[Array], Array], theta: Array, axis: Array) -> Tree:
    step = STEP[str(real())]
    far_low, low, middle, high, far_high = jax.lax.map(
        lambda k: function(theta + k * step * axis), jnp.arange(-2.0, 3.0)
    )
    slope = (8 * (high - low) - (far_high - far_low)) / (12 * step)
    return slope, (16 * (high + low) - (far_high + far_low) - 30 * middle) / (12 * step**2)


def _of_the_stack(psi: Equations, solution: Solution, x: Operands) -> tuple[Array, Array]:
    """n × the bias, and the axes of Σ."""
    assert x.weights is not None
    theta = solution.theta
    shares = x.weights / x.weights.sum()
    inverse = jnp.linalg.inv(solution.jacobian / solution.count)
    axes, duals = _axes(solution.cov * solution.count)
    values = XlaBackend(psi, x).unweighted_values
    influence = -values(theta) @ inverse.T

    def along(pair: tuple[Array, Array]) -> Array:
        slope, curvature = _slope_and_curvature(values, theta, pair[0])
        return (shares * (influence @ pair[1])) @ slope + shares @ curvature / 2

    return -inverse @ jax.lax.map(along, (axes, duals)).sum(axis=0), axes


def bias_of(
    psi: Equations,
    solution: Solution,
    x: Operands,
    gradient: Array,
    report: Callable[[Array], Array] | None,
) -> Array:
    """n × the bias of what is reported, whose `gradient` is in the stack's parameters."""
    compiled = psi.once("bias", lambda: jax.jit(partial(_of_the_stack, psi)))
    bias, axes = compiled(solution, x)
    if report is None:
        return gradient @ bias
    curvature = jnp.einsum("kij,ai,aj->k", jax.hessian(report)(solution.theta), axes, axes)
    return gradient @ bias + curvature / 2
