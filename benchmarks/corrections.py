"""Bias and 95% coverage of a slope, for every method and kind of error information."""

import argparse
from collections.abc import Iterator
from typing import Any

from harness import print_table

import mejax as mj
from mejax import designs, laws

BETA = [0.2, 0.5, -0.3]
X = laws.Normal(mean=[0.3, 0], cov=[[1, 0.4], [0.4, 1]])
NORMAL = laws.Independent(laws.Normal(var=0.3), laws.Zero())
KINDS: dict[str, dict[str, Any]] = {
    "variance": {"error": NORMAL},
    "sd by row": {"error": NORMAL, "info": "row_sd"},
    "Laplace law": {"error": laws.Independent(laws.Laplace(var=0.3), laws.Zero())},
    "reliability": {"error": NORMAL, "info": "reliability"},
    "replicates with gaps": {"error": NORMAL, "readings": 3, "missing": 0.5},
    "correlated, known": {"error": laws.Normal(cov=[[0.3, 0.05], [0.05, 0.2]])},
    "correlated replicates": {"error": laws.Normal(cov=[[0.6, 0.1], [0.1, 0.4]]), "readings": 2},
    "validation": {"error": NORMAL, "info": "validation"},
}


def rows(family: str, reps: int, seed: int) -> Iterator[list[str]]:
    for kind, options in KINDS.items():
        design = designs.GLM(BETA, X, family=family, **options)
        table = mj.simulate(design, None, [200, 2000], reps, seed, progress=False).summary(
            asymptotic=False
        )
        table = table[table["term"] == "beta1"].set_index(["method", "n"])
        for n in (200, 2000):
            cells = []
            for method in methods(family):
                row = table.loc[method, n] if method in design.methods else None
                failed = f" ({row['failed']})" if row is not None and row["failed"] else ""
                cells.append(
                    ""
                    if row is None
                    else f"{row['bias']:+.3f} / {100 * row['coverage']:.1f}{failed}"
                )
            yield [kind if n == 200 else "", str(n), *cells]


def methods(family: str) -> tuple[str, ...]:
    return designs.GLM(BETA, X, NORMAL, family=family).methods


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=["gaussian", "poisson", "binomial"])
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.families:
        print_table(
            [name, "n", *(f"`{m}`" for m in methods(name))], rows(name, options.reps, options.seed)
        )
