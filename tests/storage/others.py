"""What else users pickle. Run like make.py, this stores one of each with its numbers."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
from identities.tables import simulated

import mejax as mj
from mejax.designs import Poisson
from mejax.laws import Gumbel, Normal

TABLE = simulated(40)[["y", "w1"]]


def residual(mean, y):
    return y - mean


def draw(key):
    return Normal(var=1.0).sample(key)


def made():
    """Return the objects by name."""
    fit = mj.fit("y ~ me(w1, var=0.1)", TABLE)
    design = Poisson(beta=[0.0, 0.5], x=Normal(var=1.0), error=Gumbel(scale=0.2))
    mean = mj.Estimator(residual, 0.0)
    return {
        "bootstrap": fit.bootstrap(4),
        "sensitivity": fit.sensitivity(var=[0.0, 0.1]),
        "estimator": mean,
        "estimate": mean.fit(TABLE["y"].to_numpy()),
        "formula": mj.FormulaEstimator("y ~ me(w1, var=0.1)"),
        "design": design,
        "acm": mj.acm(design, "naive"),
        "study": mj.simulate(mj.designs.Custom(draw, 0.0), mean, n=20, reps=4),
    }


def numbers(objects):
    """Return some numbers that each of them gives."""
    found = {
        "bootstrap": objects["bootstrap"].draws,
        "sensitivity": objects["sensitivity"].table()["estimate"],
        "estimator": objects["estimator"].fit(TABLE["y"].to_numpy()).se,
        "estimate": objects["estimate"].table(),
        "formula": objects["formula"].fit(TABLE).params,
        "design": objects["design"].error.var,
        "acm": objects["acm"].cov,
        "study": objects["study"].summary()["bias"],
    }
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    from storage import others  # so that the pickle does not look for its functions in __main__

    folder = Path(__file__).parent / f"v{mj.__version__}"
    objects = others.made()
    (folder / "others.json").write_text(json.dumps(numbers(objects)) + "\n")
    (folder / "others.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))
