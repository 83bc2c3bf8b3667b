"""SIMEX (Cook and Stefanski, 1994), with quadrature in place of random noise."""

import numpy as np

from ..laws.internals import rules

LAMBDAS = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
# The least-squares quadratic through the fits, as coefficients, and its value at λ = -1.
QUADRATIC = np.linalg.pinv(np.vander(LAMBDAS, 3))
EXTRAPOLATE = np.vander([-1.0], 3)[0] @ QUADRATIC


def noise_rule(dim: int) -> rules.Rule:
    """Return points and weights for a standard normal vector.

    Past three dimensions it is a rule of degree 5, with 2 dim² + 1 points.
    """
    if dim <= 3:
        return rules.hermite_cube((9, 5, 4)[dim - 1], dim)
    axes = np.sqrt(3) * np.concatenate([np.eye(dim), -np.eye(dim)])
    pairs = [a + b for i, a in enumerate(axes) for b in axes[:i] if a @ b == 0]
    weights = [1 + dim * (dim - 7) / 18, *[(4 - dim) / 18] * len(axes), *[1 / 36] * len(pairs)]
    return np.array([np.zeros(dim), *axes, *pairs]), np.array(weights)
