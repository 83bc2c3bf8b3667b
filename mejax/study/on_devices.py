"""Draw and fit replicates inside one XLA program, spread over the devices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import jax
import numpy as np

from .._types import Array
from ..designs import Design
from ..designs.for_studies import form_of_truth, traced_sample, working_bytes_of
from ..engine import Covariance, Fitter, SingleRunner
from ..parallel import members_on_devices, shard, working_bytes
from ..tracing import Aval, Program, remembered, trace_program
from .chunks import Chunks, Condition, Outcome, Results, Work, about_method, stacked
from .plan import PLAIN_SANDWICH, replicate_key, seed_words

PROCEDURE_CHUNK = 5  # replicates at a time on a CPU, for a method that is no sum over rows
METHODS_ROW = 2**32 - 1  # the methods' random numbers have the key of a row that no data set has


def replicate_program(
    design: Design,
    fitters: Sequence[Fitter],
    n: int,
    cov_type: str = PLAIN_SANDWICH,
    rescue: bool = True,
) -> Callable[..., Results]:
    """Return one replicate as a pure JAX function of (the study's numbers, seed, index)."""
    numbers = Condition(design, n, fitters).numbers()
    truth = form_of_truth(design)

    def program(values: Sequence[Array], seed: Array, index: Array) -> Results:
        traced_design, traced_args = numbers.rebuild(values)
        key = replicate_key(seed, n, index)
        data = traced_sample(traced_design, key, n)
        runner = SingleRunner(data, backend="xla", covariance=Covariance(cov_type), rescue=rescue)
        fits = []
        for fitter, args in zip(fitters, traced_args, strict=True):
            fits.append(fitter.fit_all(runner, truth, args, jax.random.fold_in(key, METHODS_ROW)))
        return stacked(fits)

    return program


def device_chunk(work: Work, condition: Condition) -> int:
    """Return how many replicates one call of the XLA program takes."""
    design, n, _ = condition
    if condition.takes_batches:
        terms = len(design.terms)
        return members_on_devices(working_bytes(n, 4 * terms, 3 * terms), work.reps)
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return PROCEDURE_CHUNK * len(devices)
    return members_on_devices(working_bytes_of(design, n), work.reps)


def program_of(work: Work, condition: Condition) -> Program:
    """Return one replicate, as a function of the seed, the index and the study's numbers."""
    design, n, fitters = condition
    numbers = condition.numbers()
    avals = [Aval((2,), np.uint32), Aval((), np.uint32), *numbers.avals]
    cov_type = work.plan.covariance.kind
    # Methods share a stage only if their numbers are equal, so that is part of the code.
    states = [fitter.state_of_args for fitter in fitters]
    code = [(replace(fitter, args=()), states.index(fitter.state_of_args)) for fitter in fitters]

    def trace() -> Program:
        program = replicate_program(design, fitters, n, cov_type, work.rescue)
        return trace_program(
            "The study", lambda seed, index, *values: program(values, seed, index), avals
        )

    key = (code, n, cov_type, work.rescue, numbers.tree, numbers.fixed, tuple(avals))
    return remembered(key, trace)


def chunks_on_devices(work: Work, condition: Condition) -> Chunks:
    """Draw and fit each replicate inside one XLA program, spread over the devices."""
    values = condition.numbers().values
    program = program_of(work, condition)
    size = device_chunk(work, condition)
    seed = seed_words(work.plan.seed)
    devices = jax.local_devices()
    # On one CPU, vmap would only push a procedure's large arrays out of the cache.
    is_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    is_serial = is_one_cpu and not condition.fitters[0].takes_batches

    def many(values: Sequence[Array], seed: Array, indices: Array) -> Results:
        def one(index: Array) -> Results:
            return program(seed, index, *values)

        return jax.lax.map(one, indices) if is_serial else jax.vmap(one)(indices)

    # Compiled here, once, or every thread would compile it at once.
    example = shard(np.zeros(size, np.uint32))
    compiled = program.once(
        ("many", size, *(value.dtype for value in values)),
        lambda: jax.jit(many).lower(values, seed, example).compile(),
    )

    def run(indices: np.ndarray) -> Outcome:
        by_replicate = compiled(values, seed, shard(np.resize(indices, size)))
        results = Results(*(np.asarray(array).swapaxes(0, 1) for array in by_replicate))
        doubts = _doubts(work, condition) if indices[0] == 0 else set()
        return Outcome(results.first(len(indices)), {"xla"}, doubts, fallbacks=set())

    return Chunks(size, run)


def _doubts(work: Work, condition: Condition) -> set[str]:
    """Return the host's doubts about a user's ψ, from one data set."""
    sample = cache(lambda: condition.design.sample(0, condition.n))
    doubts: set[str] = set()
    for name, fitter in zip(work.plan.methods, condition.fitters, strict=True):
        doubts |= about_method(name, fitter.doubts_on(sample))
    return doubts
