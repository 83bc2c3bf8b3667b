"""Draw and fit replicates on the host, in batches, with native kernels."""

import numpy as np

from ..compiler import switched_on
from ..designs.for_studies import form_of_truth
from ..engine import BatchRunner
from ..parallel import members_in_chunk
from .chunks import Chunks, Condition, Outcome, Work, about_method, stacked
from .draws import Draws


def chunks_on_host(work: Work, condition: Condition) -> Chunks:
    """Draw a batch of data sets, and have each method fit the whole batch."""
    design, n, fitters = condition
    truth = form_of_truth(design)
    draws = Draws(design, work.plan.seed, n)
    terms = len(design.terms)
    columns = draws.columns + max(fitter.working_columns(terms) for fitter in fitters)
    size = min(members_in_chunk(draws.rows, columns, terms), work.reps)
    # XLA compiles for each shape, so a short last chunk is padded if XLA does all the work.
    pads = not switched_on() and all(fitter.can_be_traced for fitter in fitters)
    expected_fits = work.reps * len(work.plan.conditions)

    def run(indices: np.ndarray) -> Outcome:
        runner = BatchRunner(
            draws(np.resize(indices, size) if pads else indices),
            backend=work.backend,
            covariance=work.plan.covariance,
            rescue=work.rescue,
            expected_fits=expected_fits,
        )
        all_fits = [fitter.fit_all(runner, truth, fitter.args) for fitter in fitters]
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
        return Outcome(stacked(all_fits).first(len(indices)), backends, doubts, fallbacks)

    return Chunks(size, run)
