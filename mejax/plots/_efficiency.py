"""Asymptotic efficiency against a parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._errors import InputError, one_of
from ..figures.canvas import GUIDE, label, legend, panels, style


def efficiency(
    values: Any,
    acms: Mapping[str, Any],
    *,
    reference: str | None = None,
    parameter: str = "parameter",
) -> Figure:
    """Each method's efficiency by coefficient: the reference's asymptotic variance over its own.

    Args:
        values: The parameter's values.
        acms: By method, a vmapped result of `acm` or `theory.acm`, or a list of results or
            matrices.
        reference: The method whose efficiency is 1; by default the first.
        parameter: The label of the axis.
    """
    variances = {}
    for name, results in acms.items():
        cov = np.asarray(
            results.cov if hasattr(results, "cov") else [getattr(x, "cov", x) for x in results]
        )
        if cov.ndim != 3 or len(cov) != len(values):
            raise InputError(
                f"'{name}' needs an ACM for each of the {len(values)} values; it has shape "
                f"{cov.shape}."
            )
        variances[name] = np.diagonal(cov, axis1=1, axis2=2)
    reference = one_of("reference method", reference or next(iter(acms), ""), acms)
    figure, axes = panels(variances[reference].shape[1])
    for j, axis in enumerate(axes):
        axis.axhline(1, color=GUIDE, linewidth=0.8)
        for i, (name, variance) in enumerate(variances.items()):
            axis.plot(
                values,
                variances[reference][:, j] / variance[:, j],
                label=label(name),
                markevery=0.15,
                **style(i),
            )
        axis.set(
            title=f"beta{j}",
            xlabel=label(parameter),
            ylabel=f"efficiency against {label(reference)}",
        )
    legend(figure)
    return figure
