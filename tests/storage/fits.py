"""A small fit of each kind, and all that a fit answers. Every release can run this file."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from identities.tables import new_rows, simulated

import mejax as mj

ROWS = 100
RATES = "sensitivity=0.85, specificity=0.92"
SURVEY = {"weights": "weight", "weight_type": "sampling", "cluster": "unit", "strata": "stratum"}
VISITS = {"cluster": "id", "time": "visit"}


def function(source):
    """Return a user's lambda. Its pickle names neither this module nor a file."""
    return eval(compile(source, "<user>", "eval"), {"__name__": "__main__", "jnp": jnp})


def with_labels(table):
    """Return the table with columns of text, of ordered levels and of dates."""
    codes = table["g"].astype(int)
    return table.assign(
        town=np.take(["Ayr", "Bath", "Cork"], codes),
        grade=pd.Categorical.from_codes(table["site"].astype(int) % 3, ["lo", "mid", "hi"], True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(table["site"] * 7, "D"),
    )


# The formula of each, and its arguments.
FITS = {
    "ordinary": ("y ~ bs(w1, df=4) + poly(z, 2) + town * scale(years) + grade", {}),
    "frequency": (
        "count ~ z + offset(log(years))",
        {"family": "negative_binomial", "weights": "copies", "weight_type": "frequency"},
    ),
    "survey": ("event ~ me(w1, var=0.1, name='x') + z", {"family": "binomial", **SURVEY}),
    "gee": ("y ~ me(w1, w2, name='x') + z", {"corr": "ar1", **VISITS}),
    "gee_calibrated": (
        "y ~ me(w1, w2, name='x') + z",
        {"corr": "exchangeable", "cluster": "id", "method": "rc"},
    ),
    "cox": (
        "Surv(start, stop, died) ~ me(w1, var=0.1, name='x') + z + strata(town)",
        {"weights": "copies"},
    ),
    "checked": ("y ~ me(w1, truth=checked, name='x') * town", {}),
    "validation": ("y ~ me(w1, truth=checked, name='x') + z", {"validation": True}),
    "instrument": ("y ~ me(w1, instrument=instrument, name='x') + z", {"weights": "weight"}),
    "label": (f"y ~ mc(label, {RATES}) + z", {}),
    "noisy_response": (
        f"mc(event_guess, {RATES}) ~ me(w1, var=0.1, name='x')",
        {"family": "binomial"},
    ),
    "simex": ("y ~ me(w1, law=Laplace(sd=0.4), name='x') + z", {"method": "simex"}),
    "mixture": ("y ~ me(w1, var=0.1, name='x') + z", {"components": 2}),
    "curve": ("y ~ s(me(w1, var=0.1, name='x')) + z", {}),
    "map": ("y ~ me(w1, name='x') + spatial(east, north) + z", {}),
    "user_code": (
        "amount ~ squash(z) + w1",
        {
            "context": {"squash": function("lambda z: z / (1 + abs(z))")},
            "family": mj.Quasi(
                variance=function("lambda m: m**2"), link=function("lambda t: jnp.exp(t)")
            ),
        },
    ),
}


def fitted(name):
    """Return one of the fits above."""
    formula, arguments = FITS[name]
    table = with_labels(simulated(ROWS))
    if "validation" in arguments:
        table = table.drop(columns="checked")
        arguments = arguments | {
            "validation": simulated(ROWS, seed=1).dropna(subset=["checked", "z"])
        }
    return mj.fit(formula, table, **arguments)


def is_smooth(fit):
    return hasattr(fit, "bandwidth") or hasattr(fit, "knots")


def answers(fit, new=None):
    """Return what a fit says without being fitted again, as lists of numbers by name."""
    if new is None:
        new = with_labels(new_rows().head(4))
        new = new.assign(w1=new["x"], w2=new["x"])
    questions = {
        "table": fit.table,
        "naive": lambda: fit.naive.table(),
        "cov": fit.cov_params,
        "errors": lambda: fit.errors.select_dtypes("number"),
        "counts": lambda: [fit.nobs, fit.df_resid, *fit.dropped.values()],
        "wald": lambda: fit.wald_test(fit.params.index[-1]),
        "contrast": lambda: fit.t_test(np.ones((1, len(fit.params)))),
        "fitted": lambda: fit.predict().head(8),
        "predicted": lambda: fit.predict(new),
        "interval": lambda: fit.predict(new, interval="confidence"),
        "curve": lambda: fit.curve([-0.5, 0.5]),
        "survival": lambda: fit.survival(new, [0.2, 0.8]),
        "surface": lambda: fit.surface().head(4),
        "residuals": lambda: fit.naive.resid_pearson.head(8),
        "llf": lambda: fit.naive.llf,
        "theta": lambda: fit.theta,
        "correlation": lambda: fit.working_correlation,
    }
    if fit.cov_type == "survey" or "Surv" in fit.formula:
        del questions["curve"]  # 0.1.0 ignored the weights in the other covariates' means
    if is_smooth(fit):  # its naive fit is not stored, and is slow to compile
        for name in ("naive", "fitted", "residuals", "llf"):
            del questions[name]
    found = {}
    for name, question in questions.items():
        try:
            found[name] = np.asarray(question(), float).tolist()
        except (mj.InputError, AttributeError):  # this kind of fit has no such thing
            continue
    return found
