"""Our figures beside the published ones: python benchmarks/published.py TABLE ...

The papers' numbers are from Tables 1 and 2 of Zhang, Zhou, Chu and Lin (2018), and of Huque,
Bondell, Carroll and Ryan.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import print_table

import mejax as mj
from mejax import designs, laws
from mejax.designs._smooth import curve_sample
from mejax.smooth import partially_linear

Rows = Iterator[list[Any]]
GRID = np.linspace(-1, 1, 200)
# By error and n: (known law, estimated law) by (integral, importance).
ZHANG_BETA1 = {
    ("Laplace", 500): ["4.008 (0.137)", "3.995 (0.129)", "4.016 (0.153)", "4.028 (0.161)"],
    ("Laplace", 1000): ["4.005 (0.092)", "4.000 (0.080)", "3.994 (0.106)", "4.002 (0.113)"],
    ("Normal", 500): ["4.014 (0.137)", "4.000 (0.141)", "4.003 (0.141)", "4.001 (0.151)"],
    ("Normal", 1000): ["4.001 (0.091)", "3.998 (0.115)", "3.996 (0.109)", "4.001 (0.140)"],
}
ZHANG_RASE = {
    ("Laplace", 500): [0.101, 0.110, 0.102, 0.108],
    ("Laplace", 1000): [0.079, 0.084, 0.081, 0.078],
    ("Normal", 500): [0.110, 0.119, 0.119, 0.119],
    ("Normal", 1000): [0.083, 0.085, 0.085, 0.087],
}
# For each pair of ranges in turn: the mean, its standard deviation, and the model-based error.
HUQUE = {
    500: """
        2.067 .109 .214  2.069 .121 .212  2.067 .114 .210
        2.026 .077 .111  2.028 .104 .110  2.028 .112 .109
        1.971 .072 .091  1.973 .105 .090  1.973 .119 .089
    """,
    250: """
        1.944 .170 .309  1.946 .197 .309  1.947 .202 .307
        1.998 .116 .185  2.000 .145 .184  2.000 .155 .183
        1.959 .105 .148  1.962 .138 .147  1.963 .153 .146
    """,
    100: """
        1.712 .208 .454  1.714 .234 .453  1.715 .242 .452
        1.822 .172 .317  1.824 .197 .316  1.824 .207 .315
        1.833 .165 .258  1.834 .192 .257  1.835 .206 .255
    """,
}
HUQUE_GAM = [1.666, 1.662, 1.661, 1.608, 1.584, 1.580, 1.462, 1.437, 1.432]


def run(name: str, **changes: Any) -> mj.Study:
    reps = {"reps": options.reps} if options.reps else {}
    return mj.simulate(**mj.read_study(name) | changes | reps, progress=False)


def poisson() -> Rows:
    for name, term in (("poisson-normal", "beta3"), ("poisson-gumbel", "beta1")):
        table = run(name).summary(asymptotic=False)
        for label, design in mj.read_study(name)["design"].items():
            rows = table[table["design"] == label].set_index(["method", "term"])
            exact = (mj.theory.poisson.naive_limit(design) - design.beta)[int(term[-1])]
            biases = [
                f"{rows.loc[(method, term), 'bias']:+.4f}" for method in ("naive", "cs", "cpn")
            ]
            covers = [
                "{:.1f} to {:.1f}".format(*100 * rows.loc[m, "coverage"].agg(["min", "max"]))
                for m in ("cs", "cpn")
            ]
            yield [
                f"`{name}`, {term}",
                label.removeprefix("var="),
                f"{exact:+.4f}",
                *biases,
                *covers,
                rows["failed"].max(),
            ]


def curve_conditions() -> Iterator[tuple[str, Any, int, int]]:
    for label, design in mj.read_study("partially-linear")["design"].items():
        for n in (500, 1000):
            yield label, design, n, 2 * (design.info == "external")


def zhang_beta() -> Rows:
    study = run("partially-linear")
    for label, design, n, column in curve_conditions():
        rows = study.select(label, n).summary().query("term == 'beta1'")
        law = type(design.error).__name__
        ours = [
            f"{4 + r.bias:.3f} ({r.sd:.3f}){f', {r.failed} failed' if r.failed else ''}"
            for r in rows.itertuples()
        ]
        paper = ZHANG_BETA1[law, n][column:]
        yield [law, design.info, n, paper[0], ours[0], paper[1], ours[1], ours[2]]


@partial(jax.jit, static_argnames=("n", "reps"))
def rase_by_bandwidth(design: designs.PartiallyLinear, n: int, reps: int) -> jax.Array:
    """For the paper's two estimators, at each of its ten bandwidths."""

    def one(key: jax.Array) -> jax.Array:
        sample = curve_sample(design.sample(key, n), design.error if design.info == "law" else None)
        limits, units = partially_linear.default_limits(sample.t), n + len(sample.owner)

        def at(h: jax.Array, method: str) -> jax.Array:
            beta = partially_linear.coefficients(
                sample, h, limits, jax.random.fold_in(key, n), method, 32, units
            )[0]
            curve = partially_linear.curve(
                sample, beta, jnp.zeros((3, 3)), h, GRID, 32, debias=False
            )
            return jnp.sqrt(jnp.nanmean((curve.value - design.curve(GRID)) ** 2))

        return jax.lax.map(
            lambda h: jnp.stack([at(h, "integral"), at(h, "importance")]), np.linspace(0.2, 0.4, 10)
        )

    return jax.lax.map(one, jax.random.split(jax.random.key(0), reps))


def zhang_curve() -> Rows:
    for _, design, n, column in curve_conditions():
        law = type(design.error).__name__
        ours = np.nanmin(rase_by_bandwidth(design, n, options.reps or 500), axis=1).mean(axis=0)
        paper = ZHANG_RASE[law, n][column:]
        yield [law, design.info, n, *(f"{x:.3f}" for x in (paper[0], ours[0], paper[1], ours[1]))]


def profile() -> Rows:
    truth = np.array(designs.PartiallyLinear.curve(GRID[::2]))
    for law in (laws.Laplace(sd=0.5), laws.Normal(sd=0.5)):
        related = designs.PartiallyLinear(error=law, relation=0.5)
        table = (
            run("partially-linear", design=related, methods=["naive", "integral", "profile"], n=500)
            .summary()
            .query("term == 'beta1'")
        )
        errors, covered = [], []
        for seed in range(options.reps or 500):
            data = jax.tree.map(np.array, designs.PartiallyLinear(error=law).sample(seed, 500))
            frame = {"y": data["y"], "t": data["t"], **dict(zip("abc", data["x"].T, strict=True))}
            curve = mj.fit("y ~ a + b + c + s(me(t, law=law))", frame, context={"law": law}).curve(
                GRID[::2]
            )
            errors.append(np.sqrt(np.mean((curve["estimate"] - truth) ** 2)))
            covered.append((curve["lower"] <= truth) & (truth <= curve["upper"]))
        coverage = 100 * np.mean(covered, axis=0)
        cells = [f"{r.bias:+.3f} ({r.sd:.3f}), {100 * r.coverage:.1f}" for r in table.itertuples()]
        yield [
            type(law).__name__,
            *cells,
            f"{np.mean(errors):.3f}",
            f"{coverage.mean():.1f} ({coverage.min():.1f})",
        ]


def spatial_cells(row: Any) -> str:
    if row["sd"] > 1:
        return f"median {2 + row['median_bias']:.3f} (sd {row['sd']:.0f})"
    return f"{2 + row['bias']:.3f} ({row['sd']:.3f}, {row['mean_se']:.3f})"


def huque_500() -> Rows:
    grid = mj.read_study("spatial")["design"] | {
        "smooth X, 5": designs.Spatial(x_range=9, smooth_x=True)
    }
    table = run("spatial", design=grid).summary().set_index(["design", "method"])
    paper = [
        f"{m:.3f} ({sd:.3f}, {se:.3f})"
        for m, sd, se in np.array(HUQUE[500].split(), float).reshape(-1, 3)
    ]
    for label, gam, theirs in zip(
        grid, [*(f"{x:.3f}" for x in HUQUE_GAM), ""], [*paper, ""], strict=True
    ):
        naive, two, corrected = (
            table.loc[label, method] for method in ("naive", "two_stage", "corrected")
        )
        name = label.replace("x_range=", "").replace("field_range=", "")
        yield [
            name,
            gam,
            f"{2 + naive['bias']:.3f}",
            theirs,
            spatial_cells(two),
            f"{100 * two['coverage']:.1f}",
            spatial_cells(corrected),
            f"{100 * corrected['coverage']:.1f}",
        ]


def huque_small() -> Rows:
    table = run("spatial", n=[250, 100], methods=["two_stage"]).summary().set_index(["design", "n"])
    for i, label in enumerate(mj.read_study("spatial")["design"]):
        cells = []
        for n in (250, 100):
            mean, sd, se = map(float, HUQUE[n].split()[3 * i : 3 * i + 3])
            cells += [f"{mean:.3f} ({sd:.3f}, {se:.3f})", spatial_cells(table.loc[label, n])]
        yield [label.replace("x_range=", "").replace("field_range=", ""), *cells]


PAIRS = ["error", "its law", "n", "`integral`, paper", "ours", "`importance`, paper", "ours"]
TABLES = {
    "poisson": (
        [
            "study",
            "σ²",
            "exact naive bias",
            "`naive`",
            "`cs`",
            "`cpn`",
            "`cs` coverage",
            "`cpn` coverage",
            "failed",
        ],
        poisson,
    ),
    "curve-1": ([*PAIRS, "`profile`"], zhang_beta),
    "curve-2": (PAIRS, zhang_curve),
    "profile": (
        ["error", "`naive`", "`integral`", "`profile`", "RASE", "band: mean (least)"],
        profile,
    ),
    "spatial-1": (
        [
            "τ_X, τ_ε",
            "naive, paper",
            "ours",
            "`two_stage`, paper",
            "ours",
            "coverage",
            "`corrected`",
            "coverage",
        ],
        huque_500,
    ),
    "spatial-2": (["τ_X, τ_ε", "n = 250, paper", "ours", "n = 100, paper", "ours"], huque_small),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=list(TABLES))
    parser.add_argument("--reps", type=int, help="by default, as many as were published")
    options = parser.parse_args()
    for table_name in options.tables:
        header, rows = TABLES[table_name]
        print_table(header, rows())
