"""The pool of models that all the identities share, so that each is compiled once."""

import os
from functools import cache

import pytest
from hypothesis import Phase, assume, given, settings

from identities.models import ANY_MODEL, DESIGNS, PINNED
from identities.outputs import (
    Refusal,
    heard,
    outputs,
)

FUZZ = int(os.environ.get("MEJAX_FUZZ", "0"))
DRAWN = 3 * FUZZ or 2


@cache
def drawn_models():
    """Return models from Hypothesis that `fit` accepts."""
    found = []

    @settings(max_examples=400 * DRAWN, phases=[Phase.generate])
    @given(ANY_MODEL)
    def collect(model):
        # Hypothesis varies its examples a little at a time, and near copies would add little.
        if len(found) < DRAWN and all(is_unlike(model, other) for other in PINNED + found):
            assume(not isinstance(heard(model.case().fit)[0], Refusal))
            found.append(model)

    collect()
    assert len(found) == DRAWN, "Too few of the drawn models can be fitted."
    return found


def is_unlike(model, other):
    return sum(a != b for a, b in zip(vars(model).values(), vars(other).values(), strict=True)) > 2


def for_models(applies=lambda model: True, *, in_ci=None):
    """Run a test on each model to which it applies. A costly one runs on `in_ci` unless fuzzing."""
    chosen = [(model, applies) for model in PINNED if applies(model)]
    chosen += [(number, applies) for number in range(DRAWN)]
    if in_ci is not None and not FUZZ:
        chosen = [(model, applies) for model in in_ci]
    names = [f"drawn-{x}" if isinstance(x, int) else str(x) for x, _ in chosen]
    return pytest.mark.parametrize("case", chosen, ids=names, indirect=True)


@pytest.fixture
def case(request):
    model, applies = request.param
    if isinstance(model, int):
        model = drawn_models()[model]
    if not applies(model):
        pytest.skip(f"The identity says nothing of {model}.")
    return model.case()


@cache
def original(model):
    return outputs(model.case())


def takes(*names):
    """Return whether a model's design has any of these arguments of `fit`, as a function."""
    return lambda model: any(name in DESIGNS[model.design] for name in names)
