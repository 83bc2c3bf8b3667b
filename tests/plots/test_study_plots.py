"""The figures of a factorial study show its summary and its intervals."""

import jax
import numpy as np
import pytest
from support import close

import mejax as mj


def draw(key, centre, spread):
    return centre + spread * jax.random.normal(key)


def guess(y):
    """Its interval ignores the spread, so it covers least where that is greatest."""
    return {"estimate": y.mean(), "lower": y.mean() - 1, "upper": y.mean() + 2}


def design(spread, centre):
    return mj.designs.Custom(draw, centre, args=(centre, spread))


@pytest.fixture(scope="module")
def study():
    grid = mj.designs.grid(design, spread=[1.0, 2.0, 9.0], centre=np.arange(10) / 4)
    return mj.simulate(grid, guess, n=2, reps=20)


def test_power_is_drawn_against_the_factor_that_moves_the_truth(study):
    axis = study.plot("power", null=0.1).axes[1]
    assert (axis.get_xlabel(), axis.get_title()) == ("centre", "beta: spread=2")
    expected = study.select(spread=2).summary(null=0.1)[["centre", "rejection"]]
    close(axis.containers[0][0].get_xydata(), expected)
    assert study.select(centre=[0, 1]).plot("power", x="spread").axes[0].get_xlabel() == "spread"


def test_a_nested_loop_has_a_step_for_each_condition(study):
    top, bottom = study.plot("nested_loop", measure="coverage").axes
    close(top.patches[0].get_data().values, study.summary()["coverage"])
    assert bottom.texts[0].get_text() == "spread: 1, 2, 9"
    steps = bottom.patches[0].get_data().values
    assert np.flatnonzero(np.diff(steps)).tolist() == [9, 19]


def test_a_zip_ranks_the_method_s_own_intervals(study):
    one = study.select(spread=2, centre=1)
    covers, misses = one.plot("zip").axes[0].collections
    lowers = [line[0, 0] for line in (*covers.get_segments(), *misses.get_segments())]
    error = one.params["guess"][:, 0] - 1
    order = np.argsort(np.maximum(error, -error / 2))
    close(lowers, error[order])
    assert len(misses.get_segments()) == ((error > 1) | (error < -2)).sum() > 0


def test_a_zip_of_many_conditions_shows_the_worst_and_says_so(study):
    figure = study.plot("zip")
    assert "the 24 of 30 cases" in figure.get_suptitle()
    assert sum("spread=9" in axis.get_title() for axis in figure.axes) == 10


@pytest.mark.parametrize("kind", ["power", "zip", "nested_loop"])
def test_a_method_with_no_interval_can_be_drawn(kind):
    study = mj.simulate(design(1.0, 0.0), {"bare": lambda y: {"estimate": y[0]}}, n=2, reps=3)
    assert study.plot(kind)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("power", {"x": "center"}, "Did you mean 'centre'"),
        ("zip", {"x": "centre"}, "takes no x"),
        ("bias", {"measure": "rmse"}, "for the plot 'nested_loop'"),
        ("nested_loop", {"measure": "rsme"}, "Did you mean 'rmse'"),
        ("bias", {"term": "b"}, "Unknown term"),
    ],
)
def test_a_bad_choice_is_named(study, kind, options, words):
    with pytest.raises(mj.InputError, match=words):
        study.plot(kind, **options)
