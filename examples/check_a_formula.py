"""Is my derivation of the corrected slope's asymptotic variance right?"""

import jax.numpy as jnp

import mejax as mj
from mejax import designs, laws

design = designs.Polynomial([1, 2], x=laws.Normal(var=1), error=laws.Normal(var=0.5), noise_var=1)


def first_try(d: designs.Polynomial) -> jnp.ndarray:
    residual = d.noise_var + d.beta[1] ** 2 * d.error.var
    return jnp.diag(jnp.array([residual, residual * (d.x.var + d.error.var) / d.x.var**2]))


def second_try(d: designs.Polynomial) -> jnp.ndarray:
    """The residual and the reading share their error, which adds a term."""
    return first_try(d).at[1, 1].add((d.beta[1] * d.error.var / d.x.var) ** 2)


print(mj.check(design, "cs", first_try), end="\n\n")
print(mj.check(design, "cs", second_try, reps=5000))
