"""Call a user's Python functions, as methods, on the same replicates as the native methods."""

import os
import threading
import traceback
from collections.abc import Iterator

import jax
import numpy as np

from .._types import Tree
from ..designs.for_studies import form_of_truth
from ..engine import Status, Truth
from ..parallel import members_in_chunk, stop_if_abandoned
from ..tracing import one_call
from .answers import Answer, read_answer
from .chunks import Outcome, Task
from .draws import Draws
from .plan import Function, Plan, takes_rng
from .replicates import ERROR, STATISTIC, Extra, Results

PYTHON = "python"  # what a study's `backend` says if all its methods are Python functions
DRAWN_AT_ONCE = 64
LONGEST_MESSAGE = 300

# A function may refit one model in place, or seed NumPy's global stream, so calls never overlap.
_turn = threading.RLock()


def _data_sets(plan: Plan, task: Task) -> Iterator[Tree]:
    """Yield the data set of each replicate of a task, with the types that the design gave it."""
    label, n = plan.conditions[task.condition]
    draws = Draws(plan.designs[label], plan.seed, n)
    size = min(members_in_chunk(draws.rows, draws.columns, 0), DRAWN_AT_ONCE)
    types, structure = jax.tree.flatten(draws.program.shapes)
    for start in range(task.start, task.stop, size):
        indices = np.arange(start, min(start + size, task.stop), dtype=np.uint32)
        # XLA compiles for each shape, so it always draws as many.
        drawn = jax.tree.leaves(draws.data(np.resize(indices, size) if draws.fallback else indices))
        leaves = [np.asarray(leaf, like.dtype) for leaf, like in zip(drawn, types, strict=True)]
        for member in range(len(indices)):
            yield jax.tree.unflatten(structure, [leaf[member] for leaf in leaves])


def _call(
    function: Function, data: Tree, seed: np.random.SeedSequence | None, truth: Truth
) -> Answer:
    """Return a function's answer. It gets a copy of the data, which it is free to change."""
    own_copy = jax.tree.map(np.array, data)
    keywords = {} if seed is None else {"rng": np.random.default_rng(seed)}
    # If it uses mejax itself, what its ψ reads may change from one replicate to the next.
    with _turn, one_call(os.urandom(16).hex()):
        return read_answer(function(own_copy, **keywords), truth)


def _enter(results: Results, method: int, member: int, answer: Answer) -> None:
    """Write an answer into its place. An estimate that is not finite is a failure."""
    by_term = dict(answer.by_term)
    estimate = by_term.pop("estimate")
    if not np.isfinite(estimate).all():
        results.status[method, member] = Status.NON_FINITE
        results.room_for(Extra(method, ERROR))[member] = "its estimate is not finite"
        return
    results.status[method, member] = Status.CONVERGED
    results.params[method, member] = estimate
    results.se[method, member] = by_term.pop("se", np.nan)
    for kind, limits in by_term.items():
        results.room_for(Extra(method, kind))[member] = limits
    for name, value in answer.statistics.items():
        results.room_for(Extra(method, STATISTIC, name))[member] = value


def _message(error: Exception) -> str:
    """Return an exception as one short line."""
    words = " ".join(str(error).split())
    return f"{type(error).__name__}: {words}".removesuffix(": ")[:LONGEST_MESSAGE]


def with_functions(plan: Plan, task: Task, native: Outcome) -> Outcome:
    """Return a task's whole outcome, from that of the methods which are no Python functions."""
    label, n = plan.conditions[task.condition]
    design = plan.designs[label]
    truth = form_of_truth(design)
    places = {name: place for place, name in enumerate(plan.methods)}
    results = Results.not_run(len(places), task.stop - task.start, len(design.terms))
    results.enter(native.results, methods=[places[name] for name in plan.native.methods])
    wants_rng = {name: takes_rng(function) for name, function in plan.functions.items()}
    tracebacks: dict[str, str] = {}
    for member, data in enumerate(_data_sets(plan, task)):
        for name, function in plan.functions.items():
            stop_if_abandoned()
            # Like the data, these numbers depend on no other method, and not on the design.
            spawn_key = (n, task.start + member)
            seed = (
                np.random.SeedSequence(plan.seed, spawn_key=spawn_key) if wants_rng[name] else None
            )
            try:
                answer = _call(function, data, seed, truth)
            except Exception as error:
                results.status[places[name], member] = Status.RAISED
                results.room_for(Extra(places[name], ERROR))[member] = _message(error)
                if name not in tracebacks:
                    tracebacks[name] = traceback.format_exc()
            else:
                _enter(results, places[name], member, answer)
    backends = native.backends or {PYTHON}
    return native._replace(results=results, backends=backends, tracebacks=tracebacks)
