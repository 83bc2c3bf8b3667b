"""The noisy terms of a formula. Each gets an alias, which stands for its true value everywhere."""

import ast
import copy
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn, whole_number
from ..measurement import Measurement, Observed
from ..rows import Rows
from .evaluate import Scope
from .parse import NOISY, WHOLE_TERMS, Formula, call_name, keywords

MAX_DEGREE, MAX_READINGS = 10, 100
KEYWORDS = {
    "me": (
        "var",
        "sd",
        "law",
        "reliability",
        "truth",
        "instrument",
        "replicates",
        "berkson",
        "degree",
        "name",
    ),
    "mc": ("sensitivity", "specificity", "matrix", "truth", "name"),
}


@dataclass(frozen=True)
class Term:
    """A me() or mc() term, as a table has it."""

    name: str
    observed: Observed
    measurement: Measurement
    levels: pd.Index | None = None  # of a label
    elsewhere: Observed | None = None  # in the validation table
    elsewhere_rows: Rows | None = None  # how the rows of `elsewhere` were sampled

    @property
    def mean(self) -> np.ndarray:
        return self.observed.mean

    def take(self, rows: Any) -> "Term":
        return replace(
            self, observed=Observed(*(x if x is None else x[rows] for x in self.observed))
        )


@dataclass(frozen=True)
class Calls:
    """The me() and mc() calls among the covariates, by alias."""

    continuous: dict[str, ast.Call]
    labels: dict[str, ast.Call]
    powers: dict[str, tuple[str, int]]  # the factors that are a plain power of a me() term

    @property
    def all(self) -> dict[str, ast.Call]:
        return self.continuous | self.labels


def term_name(formula: Formula, node: ast.Call) -> str:
    function = call_name(node) or "me"
    given = keywords(node, function, KEYWORDS[function])
    if function == "mc" and len(node.args) != 1:
        raise InputError("mc() takes one column, as in mc(w, sensitivity=0.8, specificity=0.9).")
    if not 1 <= len(node.args) <= MAX_READINGS:
        raise InputError(
            f"me() needs from 1 to {MAX_READINGS} readings, as in me(w, var=0.25) or me(w1, w2)."
        )
    name = given.get("name", node.args[0])
    if isinstance(name, ast.Constant) and isinstance(name.value, str):
        return name.value
    return formula.label(name)


def degree_of(scope: Scope, node: ast.Call) -> int:
    for keyword in node.keywords:
        if keyword.arg == "degree":
            what = f"The degree of {term_name(scope.formula, node)}"
            return whole_number(what, scope.value(keyword.value), 1, MAX_DEGREE)
    return 1


class _Aliased(ast.NodeTransformer):
    def __init__(self, formula: Formula, aliases: dict[str, str]) -> None:
        self.formula, self.aliases = formula, aliases

    def visit(self, node: Any) -> Any:
        if call_name(node) in NOISY:
            return ast.Name(self.aliases[term_name(self.formula, node)])
        is_value = isinstance(node, ast.expr) and not isinstance(node, ast.Constant)
        if is_value and (alias := self.aliases.get(self.formula.label(node))):
            return ast.Name(alias)
        if not isinstance(node, ast.Call):
            return self.generic_visit(node)
        function, node = node.func, self.generic_visit(node)
        node.func = function  # a function may have a term's name
        return node


def _calls(formula: Formula) -> dict[str, ast.Call]:
    """By the name of each term."""
    found: dict[str, ast.Call] = {}
    for root in formula.factors.values():
        for node in () if call_name(root) == "s" else ast.walk(root):
            if isinstance(node, ast.Call) and call_name(node) in NOISY:
                name = term_name(formula, node)
                if ast.dump(found.setdefault(name, node)) != ast.dump(node):
                    raise InputError(
                        f"Two terms are named {name}. To use one term twice, write just its name "
                        "the second time. If they differ, use name= in me()."
                    )
                if node is not root and any(k.arg == "degree" for k in node.keywords):
                    raise InputError(f"me({name}) cannot have degree= inside a function.")
    return found


def with_aliases(scope: Scope) -> tuple[Formula, Calls]:
    """The formula with an alias for each noisy term, and a term for each power of `degree=`."""
    formula, by_name = scope.formula, _calls(scope.formula)
    if not by_name:
        return formula, Calls({}, {}, {})
    labels = dict(formula.aliases)

    def new_alias(label: str) -> str:
        labels[alias := f"_column{len(labels)}_"] = label
        return alias

    aliases = {name: new_alias(name) for name in by_name}
    powers = {alias: (alias, 1) for alias in aliases.values()}
    factors: dict[str, ast.expr] = {}
    choices: dict[str, list[str]] = {}
    for expr, root in formula.factors.items():
        node = (
            root
            if call_name(root) == "s"
            else _Aliased(formula, aliases).visit(copy.deepcopy(root))
        )
        own = expr if ast.dump(node) == ast.dump(root) else ast.unparse(node)
        if own != expr and call_name(root) in WHOLE_TERMS:
            raise InputError(f"{formula.label(root)} would treat a noisy covariate as exact.")
        factors[own], choices[expr] = node, [own]
        degree = (
            degree_of(scope, root) if isinstance(root, ast.Call) and call_name(root) == "me" else 1
        )
        for r in range(2, degree + 1):
            alias = new_alias(f"{labels[own]}^{r}")
            factors[alias], powers[alias] = ast.BinOp(node, ast.Pow(), ast.Constant(r)), (own, r)
            choices[expr].append(alias)
    terms: dict[frozenset[str], tuple[str, ...]] = {}
    for term in formula.terms:
        for product in itertools.product(*(choices[expr] for expr in term)):
            terms.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    calls = {
        kind: {aliases[name]: node for name, node in by_name.items() if call_name(node) == kind}
        for kind in NOISY
    }
    aliased = replace(formula, terms=tuple(terms.values()), factors=factors, aliases=labels)
    return aliased, Calls(calls["me"], calls["mc"], powers)


def keep_readings_apart(scope: Scope, calls: Calls) -> None:
    """A reading that came back in another term, as in me(a, b) + b:z, would be taken as exact."""
    formula = scope.formula
    inner = [arg for node in formula.special("s") for arg in node.args if call_name(arg) == "me"]
    owners: dict[str, Any] = {}
    shared: dict[str, Any] = {}  # columns that are one part of a reading
    for node in (*calls.all.values(), *inner):
        for arg in getattr(node, "args", ()):
            used = list(scope.variables(arg))
            if len(used) > 1:
                shared |= dict.fromkeys(used, node)
            elif used and owners.setdefault(used[0], node) is not node:
                raise InputError(
                    f"{used[0]} is in two me() terms, whose errors would be taken as independent. "
                    "Give one a name=, and use that name in the other terms."
                )
    if not owners and not shared:
        return
    others = [node for node in formula.factors.values() if call_name(node) != "s"]
    for node in others:
        for name in scope.variables(node):
            if name in owners:
                raise InputError(
                    f"{name} is noisy, but the term {formula.label(node)} would treat it as exact. "
                    "Name the noisy term, as in me(..., name='x'), and write x for its true value."
                )
            if name in shared:
                warn(
                    f"{name} is part of a noisy reading, and the term {formula.label(node)} treats "
                    "it as exact. That is right only if the error lies in the other columns."
                )
    for name in scope.variables(formula.response).keys() & owners.keys():
        warn(
            f"The response holds the noisy reading {name}, so it shares that error, and the "
            "correction is wrong. Take it out of the response."
        )
