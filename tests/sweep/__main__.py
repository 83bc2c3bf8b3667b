"""The full sweep. It prints each case that is not simply right, and ends with one line."""

import argparse
import multiprocessing
import os
import sys
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from . import cases
from .judge import timed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="another seed gives other cases")
    parser.add_argument("--reps", type=int, default=10)
    parser.add_argument("--pairs", action="store_true", help="cover only the pairs of options")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    chosen = cases.covering(cases.pairs if given.pairs else cases.with_each_correction, given.seed)
    print(f"{len(chosen)} cases", flush=True)
    counts, scores = Counter(), []
    # A new process now and then frees the code that was compiled.
    with multiprocessing.get_context("spawn").Pool(given.workers, maxtasksperchild=10) as pool:
        tasks = [(case, given.reps) for case in chosen]
        for case, verdict, seconds in pool.imap_unordered(timed, tasks, 5):
            counts[verdict.outcome] += 1
            scores += verdict.scores
            if verdict.outcome != "right" or seconds > 20:
                print(verdict.outcome, tuple(case), f"{seconds:.0f} s", verdict.detail, flush=True)
    print(
        f"{len(chosen)} cases: {counts['right']} right, {counts['approximate']} approximate and "
        f"labelled so, {counts['warned']} warned of, {counts['refused']} refused, "
        f"{counts['WRONG']} silently wrong. Spread over standard error: {np.std(scores):.3f}."
    )
    sys.exit(counts["WRONG"] > 0)


if __name__ == "__main__":
    main()
