"""Draw and fit replicates on the host, in batches, with native kernels."""

import numpy as np

from ..compiler import switched_on
from ..designs.for_studies import form_of_truth
from ..engine import Batch, BatchRunner
from ..parallel import members_in_chunk
from .chunks import Chunks, Condition, Outcome, Work, about_method, stacked
from .draws import Draws


def chunks_on_host(work: Work, condition: Condition) -> Chunks:
    """Draw a batch of data sets, and have each method fit the whole batch."""
    draws = Draws(condition.design, work.plan.seed, condition.n)
    size = members_at_once(work, condition, draws)
    # XLA compiles for each shape, so a short last chunk is padded if XLA does all the work.
    pads = not switched_on() and all(fitter.can_be_traced for fitter in condition.fitters)

    def run(indices: np.ndarray) -> Outcome:
        batch = draws(np.resize(indices, size) if pads else indices)
        outcome = fit_on_host(work, condition, draws, batch)
        return outcome._replace(results=outcome.results.first(len(indices)))

    larger = size if pads else members_at_once(work, condition, draws, is_quick=True)
    return Chunks(size, run, size_if_quick=larger)


def members_at_once(
    work: Work, condition: Condition, draws: Draws, *, is_quick: bool = False, data_sets: int = 1
) -> int:
    """Return how many replicates make a chunk, if each has so many data sets."""
    terms = len(condition.design.terms)
    working = max(fitter.working_columns(terms) for fitter in condition.fitters)
    columns = draws.columns + working
    size = members_in_chunk(draws.rows, columns, terms, is_quick=is_quick, data_sets=data_sets)
    return min(size, work.reps)


def fit_on_host(work: Work, condition: Condition, draws: Draws, batch: Batch) -> Outcome:
    """Have each method fit a batch of data sets that `draws` gave."""
    runner = BatchRunner(
        batch,
        backend=work.backend,
        covariance=work.plan.covariance,
        rescue=work.rescue,
        expected_fits=work.reps * len(work.plan.conditions),
    )
    truth = form_of_truth(condition.design)
    all_fits = [fitter.fit_all(runner, truth, fitter.args) for fitter in condition.fitters]
    backends = {"xla"} if draws.fallback else set()
    doubts: set[str] = set()
    fallbacks = set()
    if draws.fallback:
        fallbacks.add(f"the draw has no native translation ({draws.fallback})")
    for name, fits in zip(work.plan.methods, all_fits, strict=True):
        backends.update(fits.ran_on.split("+"))
        doubts |= about_method(name, fits.doubts)
        if fits.fallback:
            fallbacks.add(f"method '{name}' has no native translation ({fits.fallback})")
    return Outcome(stacked(all_fits), backends, doubts, fallbacks)
