"""Print mejax's speed and memory beside its peers': python benchmarks/speed.py [SECTION ...]"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import harness
from harness import duration, in_new_process, one_core, print_table, race, seconds
from lock import share_of_lock

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help="by default all; a wrong name lists the others")
parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu", help="where JAX runs")
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--framingham", help="the Framingham CSV file, which cannot be distributed")
options = parser.parse_args()
harness.set_environment(options.device)

import cliffs  # noqa: E402
import covariances  # noqa: E402
import jax  # noqa: E402
import jobs  # noqa: E402
import numpy as np  # noqa: E402
import peers  # noqa: E402
import waits as first_results  # noqa: E402

import mejax as mj  # noqa: E402

Rows = Iterator[list[Any]]


def agree(ours: np.ndarray, theirs: np.ndarray, se_tolerance: float = 1e-4) -> None:
    """Both are (..., [estimate, standard error], terms)."""
    gap = abs(ours - theirs) / ours[..., 1:, :]
    if gap[..., 0, :].max() > 1e-4 or gap[..., 1, :].max() > se_tolerance:
        sys.exit(f"A peer disagrees with mejax:\n{ours}\n{theirs}")


def versus(job: str, peer: str, ours: float, theirs: float) -> list[str]:
    ratio = theirs / ours
    return [job, duration(ours), peer, duration(theirs), f"{ratio:.{2 if ratio < 10 else 3}g}×"]


def study_times(
    design: Any,
    methods: Any,
    n: int,
    reps: int,
    draw: Callable[..., Any],
    fit: Callable[..., Any],
    peer_reps: int,
    se_tolerance: float = 1e-4,
) -> tuple[float, float]:
    """Seconds for one replicate, draws included, for mejax and for a peer's loop."""
    run = partial(mj.simulate, design, methods, n, reps, progress=False)
    rng = np.random.default_rng(0)
    study = run()
    for i in range(3):
        ours = np.array([[study.params[name][i], study.se[name][i]] for name in study.methods])
        agree(ours, fit(jax.tree.map(np.array, study.data(i))), se_tolerance)
    times = race(
        options.rounds, ours=run, theirs=lambda: [fit(draw(rng, n)) for _ in range(peer_reps)]
    )
    return times["ours"] / reps, times["theirs"] / peer_reps


def logistic_times(p: int, n: int, reps: int, peer_reps: int) -> tuple[float, float]:
    return study_times(
        *jobs.logistic(p), n, reps, partial(peers.draw_binary, p=p), peers.numpy_binary, peer_reps
    )


def table_times(package: str, model: str, calls: int, size: str = "") -> list[float]:
    """The seconds for each call in a new process, imports left out, and then its peak memory."""
    module = {"mejax": "mejax._fit", "statsmodels": "statsmodels.api"}.get(package, package)
    return in_new_process(
        f"import jobs, {module}",
        f"table = jobs.{model}_table({size})",
        f"print(*(seconds(lambda: jobs.{package}_{model}(table)) for _ in range({calls})))",
    )


def against_the_limit(n: int, reps: int) -> list[str]:
    import limit

    run = partial(mj.simulate, jobs.COUNTS, ["naive", "cs"], n, reps, progress=False)
    study, theirs = run(), limit.study(n, reps)[:, 0, 0]
    agree(
        np.array([[study.params[m][0], study.se[m][0]] for m in study.methods]),
        limit.numba_counts(jax.tree.map(np.array, study.data(0))),
    )
    if (abs(theirs.mean(0) - study.params["naive"].mean(0)) > 6 * theirs.std(0) / reps**0.5).any():
        sys.exit("The Numba routine draws from another law.")
    with one_core():
        pair = race(options.rounds, ours=run, theirs=partial(limit.study, n, reps))
    job = f"reference job, n = {n}, on one core"
    return versus(job, "Numba by hand", pair["ours"] / reps, pair["theirs"] / reps)


def studies() -> Rows:
    def row(job: str, times: tuple[float, float], peer: str = "NumPy loop") -> list[str]:
        return versus(job, peer, *times)

    reference = partial(
        study_times, jobs.COUNTS, ["naive", "cs"], draw=peers.draw_counts, fit=peers.numpy_counts
    )
    yield row("reference job, n = 5000", reference(5000, 6000, peer_reps=400))
    with one_core():
        times = reference(5000, 3000, peer_reps=400)
    yield row("the same, on one core", times)
    yield row("reference job, n = 200", reference(200, 60_000, peer_reps=1500))
    times = reference(5000, 6000, fit=peers.delicatessen_counts, peer_reps=100)
    yield row("reference job, n = 5000", times, "delicatessen")
    yield against_the_limit(5000, 3000)
    yield against_the_limit(200, 40_000)
    for job, ours, theirs in (
        ("a user's gamma regression and draw, n = 2000", jobs.draw_sizes, peers.draw_sizes),
        (
            "the same, with beta, t and truncated draws",
            jobs.draw_by_samplers,
            peers.draw_by_samplers,
        ),
    ):
        yield row(job, study_times(*jobs.gamma(ours), 2000, 5000, theirs, peers.numpy_sizes, 800))
    # The peer's sandwich uses the expected Jacobian, so its errors agree only to O(1/√n).
    times = study_times(
        design=jobs.quadratic(),
        methods=["cs", "ss", "qs"],
        n=500,
        reps=20_000,
        draw=peers.draw_quadratic,
        fit=peers.numpy_quadratic,
        peer_reps=800,
        se_tolerance=0.1,
    )
    yield row("quadratic CS, SS and QS, n = 500", times)


def finished(result: Any) -> None:
    jax.block_until_ready(result[-1] if isinstance(result, list) else result)


def ways_in() -> Rows:
    rng, start = np.random.default_rng(0), np.zeros(4)
    sets = [jax.tree.map(np.ascontiguousarray, peers.draw_sizes(rng, 2000)) for _ in range(1000)]
    data = jax.tree.map(lambda *x: np.stack(x), *sets)
    placed = jax.device_put(data)

    def one(rows: Any, shrink: Any = 0.0) -> mj.Estimate:
        return mj.estimate(jobs.gamma_score, start, rows, args=(shrink,))

    slope = jax.grad(lambda shrink, rows: one(rows, shrink).params[1])
    ways = {
        "`estimate_batch`": partial(mj.estimate_batch, jobs.gamma_score, start, data),
        "`jit(vmap(estimate))`": partial(jax.jit(jax.vmap(one)), placed),
        "`jit(lax.map(estimate))`": partial(jax.jit(partial(jax.lax.map, one)), placed),
        "`jit(vmap(grad(estimate)))`": partial(jax.jit(jax.vmap(slope, (None, 0))), 0.0, placed),
        "`estimate` in a Python loop": lambda: [one(rows) for rows in sets],
    }
    for name, way in ways.items():
        result = way()
        if "grad" not in name:
            first = result[0] if "loop" in name else jax.tree.map(lambda x: x[0], result)
            agree(np.array([[first.params, first.se]]), peers.numpy_sizes(sets[0]))
        times = race(
            3 * options.rounds,  # each is short, and so noisy
            ours=lambda way=way: finished(way()),
            theirs=lambda: [peers.numpy_sizes(rows) for rows in sets],
        )
        yield versus(name, "NumPy loop", times["ours"] / 1000, times["theirs"] / 1000)


def against_glmax() -> Rows:
    """Poisson regressions of 1,000 rows with their sandwiches. glmax has its data on the device."""
    import glmax

    rng = np.random.default_rng(0)
    sets = [peers.draw_counts(rng, 1000) for _ in range(1000)]
    x = np.stack([peers.with_ones(rows["w"]).T for rows in sets])
    y = np.stack([rows["y"] for rows in sets])
    placed = jax.device_put((x, y))
    first = jax.device_put((x[0], y[0]))
    start = np.zeros(4)

    def by_glmax(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = glmax.infer(glmax.fit(glmax.Poisson(), x, y), stderr=glmax.HuberError())
        return found.params.beta, found.se

    def by_mejax(*rows: Any, fit: Callable[..., mj.Estimate] = mj.estimate) -> tuple[Any, Any]:
        found = fit(jobs.poisson_score, start, rows)
        return found.params, found.se

    for job, ours, theirs, fits in (
        (
            "one Poisson `estimate` of 1,000 rows",
            partial(by_mejax, x[0], y[0]),
            partial(by_glmax, *first),
            1,
        ),
        (
            "the same, each side under `jit`",
            partial(jax.jit(by_mejax), *first),
            partial(jax.jit(by_glmax), *first),
            1,
        ),
        (
            "`estimate_batch` of 1,000, against `jit(vmap(...))`",
            partial(by_mejax, x, y, fit=mj.estimate_batch),
            partial(jax.jit(jax.vmap(by_glmax)), *placed),
            1000,
        ),
    ):
        agree(np.stack(ours(), axis=-2), np.stack(theirs(), axis=-2), 1e-3)
        times = race(
            options.rounds * (100 if fits == 1 else 1),
            ours=lambda ours=ours: finished(ours()),
            theirs=lambda theirs=theirs: finished(theirs()),
        )
        yield versus(job, "glmax", times["ours"] / fits, times["theirs"] / fits)


def sharing() -> Rows:
    """What a study leaves undrawn, against mejax drawing it all."""
    run = partial(mj.simulate, methods=["naive", "cs"], n=5000, reps=2000, progress=False)
    grid = {var: jobs.counts(np.diag([0, 0, var])) for var in (0.1, 0.2, 0.3, 0.4, 0.5)}
    full = jobs.counts(np.diag([1e-9, 1e-9, 0.5]))
    for job, peer, ours, theirs in (
        ("a grid of five designs", "the five run apart", [grid], list(grid.values())),
        ("an error covariance of diag(0, 0, 0.5)", "a full one", [grid[0.5]], [full]),
    ):
        contenders = {
            "ours": lambda designs=ours: list(map(run, designs)),
            "theirs": lambda designs=theirs: list(map(run, designs)),
        }
        race(1, **contenders)
        times = race(options.rounds, **contenders)
        yield versus(job, peer, times["ours"], times["theirs"])


def lock() -> Rows:
    """The reference job on one thread."""
    for n, reps in ((200, 100_000), (5000, 5000)):
        run = partial(mj.simulate, jobs.COUNTS, ["naive", "cs"], n, reps, progress=False, workers=1)
        run()
        share = np.median([share_of_lock(run) for _ in range(options.rounds)])
        yield [f"{n:,}", f"{share:.1%}", f"{1 / share:.0f}"]


def tables() -> Rows:
    agree(jobs.mejax_glm(jobs.glm_table(20_000)), jobs.statsmodels_glm(jobs.glm_table(20_000)))
    agree(jobs.mejax_gee(jobs.gee_table(500)), jobs.statsmodels_gee(jobs.gee_table(500)), 1e-3)
    agree(jobs.mejax_cox(jobs.cox_table(2000)), jobs.lifelines_cox(jobs.cox_table(2000)))
    for name, title, peer in (
        ("glm", "one GLM, 1,000,000 rows, 10 columns", "statsmodels"),
        ("gee", "GEE, 20,000 clusters of 4", "statsmodels"),
        ("cox", "Cox, 100,000 rows, 10 columns", "lifelines"),
    ):
        runs = [
            (table_times("mejax", name, 2), table_times(peer, name, 1))
            for _ in range(min(options.rounds, 3))
        ]
        ours, theirs = (np.median(side, axis=0) for side in zip(*runs, strict=True))
        job = f"{title}, with compilation ({ours[-1]:.0f} MB)"
        yield versus(job, f"{peer} ({theirs[-1]:.0f} MB)", ours[0], theirs[0])
        yield versus("the same, compiled", peer, ours[1], theirs[0])
    small = jobs.glm_table(1000)
    first = (table_times(package, "glm", 1, "1000")[0] for package in ("mejax", "statsmodels"))
    yield versus("one GLM, 1,000 rows, with compilation", "statsmodels", *first)
    pair = race(
        20 * options.rounds,
        ours=partial(jobs.mejax_glm, small),
        theirs=partial(jobs.statsmodels_glm, small),
    )
    yield versus("the same, compiled", "statsmodels", pair["ours"], pair["theirs"])


def costs() -> Rows:
    """Of an option, against mejax without it."""

    def row(job: str, plain: Callable[[], Any], other: Callable[[], Any]) -> list[str]:
        plain(), other()
        times = race(options.rounds, plain=plain, other=other)
        return [job, *map(duration, times.values()), f"{times['other'] / times['plain']:.1f}×"]

    fit = partial(mj.fit, data=jobs.skewed_table(1_000_000), family="binomial")
    formulas = "y ~ label + z", "y ~ mc(label, sensitivity=0.85, specificity=0.9) + z"
    yield row("one `mc()` in 1,000,000 rows", *(partial(fit, formula) for formula in formulas))
    for title, design, methods, n, reps in (
        ("the reference job", jobs.COUNTS, ["naive", "cs"], 5000, 2000),
        ("quadratic CS and QS, n = 250", jobs.quadratic(), ["cs", "qs"], 250, 10_000),
    ):
        run = partial(mj.simulate, design, methods, n, reps, progress=False)
        yield row(f"HC3 in {title}", run, partial(run, cov_type="HC3"))


def widths() -> Rows:
    for p, reps in ((2, 20_000), (5, 10_000), (10, 4000), (30, 800), (100, 120)):
        first = in_new_process(
            "import jobs, mejax as mj",
            f"print(seconds(lambda: mj.simulate(*jobs.logistic({p}), 2000, 2, progress=False)))",
        )[0]
        ours, theirs = logistic_times(p, 2000, reps, max(reps // 20, 20))
        yield [
            p,
            duration(ours),
            duration(theirs),
            f"{theirs / ours:.1f}×",
            duration(first),
        ]


def growth() -> Rows:
    base = (0, 0)
    for n, reps, note in (
        (5000, 4000, ""),
        (50_000, 4000, "rows"),
        (5000, 40_000, "replicates"),
        (200, 100_000, ""),
        (200, 1_000_000, "replicates"),
    ):
        base = base if note else (n, reps)
        first, time, smaller, peak = in_new_process(
            "import jobs, mejax as mj",
            "run = lambda *size: mj.simulate(jobs.COUNTS, ['naive', 'cs'], *size, progress=False)",
            f"own, base = lambda: run({n}, {reps}), lambda: run{base}",
            "print(seconds(own), *race(3, own=own, base=base).values())",
        )
        yield [
            f"{n:,}",
            f"{reps:,}",
            duration(time),
            f"{time / smaller:.1f}× for 10× the {note}" if note else "",
            f"{peak:.0f} MB",
            f"{reps * 130 / 2**20:.0f} MB",
            "" if note else duration(first - time),
        ]


def waits() -> Rows:
    def command(cache: str, *args: str) -> float:
        env = os.environ | {"MEJAX_CACHE_DIR": cache}
        return seconds(
            lambda: subprocess.run(
                [sys.executable, "-m", "mejax", *args], env=env, capture_output=True, check=True
            )
        )

    def twice(title: str, *args: str) -> Rows:
        pairs = []
        for _ in range(options.rounds):
            with tempfile.TemporaryDirectory() as cache:
                pairs.append([command(cache, *args) for _ in range(2)])
        cold, repeat = np.median(pairs, axis=0)
        yield [f"{title}, empty cache", duration(cold)]
        yield ["the same command again", duration(repeat)]

    yield ["`mejax --help`", duration(command("", "--help"))]
    curve = "hdl ~ age + s(me(sqrt(fiber1), sqrt(fiber2)))"
    yield from twice("`mejax fit` of a curve on NHANES", "fit", "nhanes", curve)
    yield from twice("`mejax fit` on NHANES", "fit", "nhanes", jobs.MEALS, "--family", "poisson")
    fit = partial(mj.fit, jobs.MEALS, mj.datasets.nhanes(), family="poisson")
    yield ["a refit in the same process", duration(race(21, fit=fit)["fit"])]
    yield [
        "`mejax simulate poisson-normal`, whole, empty cache",
        duration(command("", "simulate", "poisson-normal")),
    ]


def models() -> Rows:
    def twice(title: str, setup: str, call: str) -> list[str]:
        first, again, peak = in_new_process(
            "import jax, jobs, numpy as np, mejax as mj, mejax._fit",
            setup,
            f"print(*(seconds(lambda: {call}) for _ in range(2)))",
        )
        return [title, duration(first), duration(again), f"{peak:.0f} MB"]

    for route, title in (("mj.acm", "autodiff"), ("mj.theory.acm", "closed form")):
        setup = (
            f"one = lambda v: {route}(jobs.quadratic(v), 'qs').cov\nrun = jax.jit(jax.vmap(one))"
        )
        yield twice(
            f"the QS ACM of 1,000 quadratic designs, by {title}",
            setup,
            "run(np.linspace(0.01, 1, 1000)).block_until_ready()",
        )
    setup = "data = jobs.peers.draw_sizes(np.random.default_rng(0), 2000)"
    yield twice("a small GMM", setup, "mj.estimate(jobs.instrumented, np.zeros(2), data)")
    call = "mj.fit('y ~ me(w, var=0.5) + z + g', table, family='binomial', link='probit')"
    for n in (5000, 50_000):
        yield twice(f"a probit `mixture`, n = {n:,}", f"table = jobs.skewed_table({n})", call)
    setup = "table = jobs.cox_table(1_000_000)"
    yield twice("Cox, 1,000,000 rows, 10 columns", setup, "jobs.mejax_cox(table)")
    setup = "fit = mj.fit(jobs.MEALS, mj.datasets.nhanes(), family='poisson')"
    yield twice("2,000 bootstrap fits on NHANES", setup, "fit.bootstrap(2000)")
    if options.framingham:
        path = os.path.abspath(options.framingham)
        call = f"mj.fit(jobs.HEART, {path!r}, family='binomial', method='simex')"
        yield twice("SIMEX on the Framingham data", "", call)
    for n in (10_000, 100_000):
        call = "mj.fit('y ~ x1 + x2 + x3 + s(me(t, law=Laplace(sd=0.5)))', table).curve()"
        yield twice(
            f"a partially linear fit and its curve, n = {n:,}",
            f"table = jobs.curve_table({n})",
            call,
        )
    for n in (10_000, 100_000):
        yield twice(
            f"a spatial fit, n = {n:,}",
            f"table = jobs.map_table({n})",
            "mj.fit('y ~ me(w) + spatial(east, north)', table)",
        )


def dask() -> Rows:
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            host="127.0.0.1", n_workers=os.cpu_count(), threads_per_worker=1, dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        for n, reps in ((5000, 20_000), (200, 300_000)):
            run = partial(mj.simulate, jobs.COUNTS, ["naive", "cs"], n, reps, progress=False)
            np.testing.assert_allclose(
                run(client=client).params["cs"], run().params["cs"], rtol=1e-9, atol=1e-12
            )
            times = race(3, threads=run, dask=partial(run, client=client))
            yield [
                f"{n:,}",
                f"{reps:,}",
                duration(times["threads"]),
                duration(times["dask"]),
                f"{times['dask'] / times['threads'] - 1:+.0%}",
            ]


VERSUS = ["job", "mejax", "peer", "its time", "ratio"]
SECTIONS = {
    "studies": (VERSUS, studies),
    "cliffs": (VERSUS, partial(cliffs.rows, options.rounds)),
    "covariances": (VERSUS, partial(covariances.rows, options.rounds)),
    "ways": (VERSUS, ways_in),
    "glmax": (VERSUS, against_glmax),
    "sharing": (VERSUS, sharing),
    "lock": (["n", "share of the time with the lock", "cores that it allows"], lock),
    "tables": (VERSUS, tables),
    "costs": (["option", "without", "with", "ratio"], costs),
    "widths": (["parameters", "mejax", "NumPy loop", "ratio", "first call"], widths),
    "growth": (
        ["n", "replicates", "time", "growth", "peak memory", "of which results", "compilation"],
        growth,
    ),
    "first": (VERSUS, partial(first_results.rows, min(options.rounds, 3))),
    "waits": (["wait", "time"], waits),
    "models": (["job", "first call", "again", "peak memory"], models),
    "dask": (["n", "replicates", "threads", "Dask", "overhead"], dask),
}

if __name__ == "__main__":
    if not set(options.sections) <= set(SECTIONS):
        parser.error(f"The sections are {', '.join(SECTIONS)}.")
    print(f"{harness.machine()}; device: {jax.default_backend()}")
    for section in options.sections or SECTIONS:
        header, rows = SECTIONS[section]
        print_table(header, rows())
