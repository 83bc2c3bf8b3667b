"""The options, from mejax's own tables, and seeded sets of cases that cover them."""

import random
from dataclasses import replace
from functools import cache
from itertools import combinations

import mejax as mj
from mejax import methods
from mejax._errors import collected
from mejax.fitting.regression import Regression
from mejax.formula.roles import WEIGHT_TYPES
from mejax.measurement import Measurement
from mejax.scores.correlations import CORRELATIONS
from mejax.scores.families import FAMILIES, LINKS, as_family
from mejax.scores.glm import Glm

from .errors import ERRORS
from .truth import TERMS, Case, draw

COX_FORMS = ("censored", "late entry", "strata")
CORRELATED = (*CORRELATIONS, "one reading")
OPTIONS = Case(
    family=(*FAMILIES, "own", "cox"),
    link=tuple(LINKS),
    form=("plain", "trials", "fraction", *COX_FORMS),
    error=tuple(ERRORS),
    term=tuple(TERMS),
    method=tuple(name for name in methods.METHODS if name != "naive"),
    weights=("none", *WEIGHT_TYPES),
    offset=(False, True),
    grouping=("none", "cluster", "strata", *CORRELATED, "dummies"),
    by=(False, True),
)
OWN_FAMILY = mj.Quasi(variance=lambda mu: mu**1.5)


def kinds_of_error(cls=Measurement):
    """Those that have a title, which is how the manual and the messages know them."""
    own = {cls.__name__} if "title" in vars(cls) else set()
    return own.union(*map(kinds_of_error, cls.__subclasses__()))


def model_options(case):
    if case.family == "cox":
        return {}
    return {"family": OWN_FAMILY if case.family == "own" else case.family, "link": case.link}


def can_be_drawn(case):
    error, is_share = ERRORS[case.error], case.family in ("binomial", "quasibinomial")
    if case.family == "cox":
        if (
            error.of_response
            or case.link != "log"
            or case.form not in COX_FORMS
            or case.grouping in CORRELATED
        ):
            return False
    elif case.form in COX_FORMS or (case.form != "plain" and not is_share):
        return False
    if error.of_response and (
        case.form != "plain" or (error.term.startswith("mc") and not is_share)
    ):
        return False
    if (error.is_label and case.term in ("quadratic", "hinge")) or (
        case.error == "matrix" and case.term != "linear"
    ):
        return False
    if case.weights == "frequency" and case.grouping in ("ar1", "unstructured", "fixed"):
        return False  # copies of a row would share their time
    if case.grouping == "strata" and case.weights != "sampling":
        return False
    if case.grouping == "one reading":  # the other errors are drawn for each row
        return case.error in ("variance", "row sd", "reliability", "Berkson")
    if case.grouping == "dummies":  # elsewhere, a dummy for each subject biases even the true fit
        simple = (case.family, case.link, case.term, case.by) == (
            "gaussian",
            "identity",
            "linear",
            False,
        )
        return (
            simple
            and case.weights in ("none", "prior")
            and case.error in ("variance", "row sd", "replicates")
        )
    return True


@cache
def _model(is_cox, error, term):
    outcome = ("cox", "log", "censored") if is_cox else ("binomial", "logit", "plain")
    case = Case(*outcome, error, term, "rc", "none", False, "none", False)
    study = draw(case, 0, 400)
    estimator = mj.FormulaEstimator(study.formula, **study.options, **model_options(case))
    with collected():
        return Regression.of(*estimator._request.read(study.table)[:2]).model


@cache
def _corrections(family, link, error, term):
    model = _model(family == "cox", error, term)
    if family != "cox":
        own = as_family(OWN_FAMILY if family == "own" else family, link)
        model = replace(model, outcome=Glm(family=own))
    return [name for name in methods.suitable(model) if name != "naive"]


def _candidates(rng, count):
    """Cases that `fit` accepts. Rare options need others to be just so, and are given them."""
    while count:
        case = Case(*map(rng.choice, OPTIONS))
        if case.family == "cox":
            case = case._replace(link="log", form=rng.choice(COX_FORMS))
        elif case.grouping == "dummies":
            case = case._replace(
                family="gaussian", link="identity", term="linear", form="plain", by=False
            )
        else:
            link = FAMILIES[case.family].link.name if case.family in FAMILIES else "log"
            form = rng.choice(OPTIONS.form[:3]) if case.family.endswith("binomial") else "plain"
            case = case._replace(link=rng.choice([link, case.link]), form=form)
        if can_be_drawn(case):
            for method in _corrections(case.family, case.link, case.error, case.term):
                yield case._replace(method=method)
            count -= 1


def pairs(case):
    return set(combinations(enumerate(case), 2))


def with_each_correction(case):
    """Every pair, and every option beside every pair of a kind of error and a method."""
    return pairs(case) | {(case.error, case.method, option) for option in enumerate(case)}


def covering(needs, seed=0, candidates=6000):
    """Few cases that between them meet every need of any of the candidates."""
    pool = {case: needs(case) for case in _candidates(random.Random(seed), candidates)}
    chosen, met = [], set()
    for least in (45, 35, 28, 22, 17, 13, 10, 8, 6, 5, 4, 3, 2, 1):
        for case, own in pool.items():
            if len(own) >= least:
                pool[case] = own = own - met
            if len(own) >= least:
                chosen.append(case)
                met |= own
    return sorted(chosen)
