"""Whatever a study leaves undrawn, each replicate is the one that JAX itself would give."""

import jax
import numpy as np
import pytest
from support import close

import mejax as mj
from mejax import designs, laws
from mejax._jax import seed_words
from mejax.study import bundles, job
from mejax.study.draws import Draws, drawn_together, replicate_key


def by_jax(design, n, index):
    key = replicate_key(seed_words(0), n, index)
    return jax.vmap(lambda row: design.draw(jax.random.fold_in(key, row)))(np.arange(n))


def draw_with_loops(key, shape, rate):
    """Its samplers loop, one in 32 bits, and it has integers and flags."""
    a, b, c = jax.random.split(key, 3)
    return {
        "size": jax.random.gamma(a, shape),
        "count": jax.random.poisson(b, rate),
        "flag": jax.random.bernoulli(c, 0.3),
    }


def test_designs_drawn_together_have_their_own_data():
    grid = [designs.Custom(draw_with_loops, [1.0], args=(shape, 20.0)) for shape in (0.5, 3.0)]
    all_draws = [Draws(design, 0, 45) for design in grid]
    pairs = zip(*(draws.fixed for draws in all_draws), strict=True)
    differs = tuple(not np.array_equal(*pair) for pair in pairs)
    batches = drawn_together(all_draws, differs, np.array([2, 7], np.uint32))
    assert np.shares_memory(batches[0].leaves[0].base, batches[1].leaves[0])
    for design, batch in zip(grid, batches, strict=True):
        for name, expected in by_jax(design, 45, 7).items():
            close(batch.data[name][1] * 1.0, expected * 1.0, 1e-12)


def counts(slope, error_variances):
    x = laws.Normal(mean=[0.0, 1.0], cov=[[1.0, 0.3], [0.3, 1.0]])
    return designs.Poisson([0.1, 0.2, slope], x, laws.Normal(cov=np.diag(error_variances)))


@pytest.mark.parametrize("variances", [[0.0, 0.3], [0.3, 0.0]])
def test_an_exact_coordinate_leaves_the_others_draws_as_they_were(variances):
    design = counts(0.3, variances)
    drawn = Draws(design, 0, 40).data(np.array([3], np.uint32))
    for name, expected in by_jax(design, 40, 3).items():
        close(drawn[name][0], expected, 1e-12)


def test_a_grid_gives_what_its_designs_give_apart(monkeypatch):
    grid = {slope: counts(slope, [0.0, slope]) for slope in np.linspace(0.1, 0.5, 9)}
    grid["exact"] = counts(0.3, [0.0, 0.0])
    together = []

    def counted(all_draws, *rest):
        together.append(len(all_draws))
        return drawn_together(all_draws, *rest)

    monkeypatch.setattr(bundles, "FEWEST_ROWS", 0)
    monkeypatch.setattr(bundles, "drawn_together", counted)
    study = mj.simulate(grid, ["naive"], n=[50, 70], reps=20)
    assert sorted(together) == [4, 4, 5, 5]
    estimates = np.reshape(study.params["naive"], (10, 2, 20, 3))
    for found, design in zip(estimates, grid.values(), strict=True):
        close(found[1], mj.simulate(design, ["naive"], n=70, reps=20).params["naive"], 1e-9)


def test_larger_chunks_give_the_same_replicates(monkeypatch):
    def run():
        return mj.simulate(counts(0.3, [0.0, 0.3]), ["naive"], n=30, reps=12_000, workers=1)

    monkeypatch.setattr(job, "QUICK_REPLICATE", np.inf)
    grown = run()
    monkeypatch.setattr(job, "QUICK_REPLICATE", 0.0)
    np.testing.assert_array_equal(grown.params["naive"], run().params["naive"])
