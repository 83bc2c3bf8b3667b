"""The stored forms of what belongs to Python, pandas and formulaic.

Their own pickles name private classes, which change from one version to the next.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, FactorValues, ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term

from .form import Fields, Form

# Python


def _syntax_fields(node: ast.AST) -> Fields:
    return {"node": type(node).__name__, "parts": dict(ast.iter_fields(node))}


def _syntax(node: str, parts: Fields) -> ast.AST:
    return getattr(ast, node)(**parts)


def _span_fields(span: slice | pd.RangeIndex) -> Fields:
    return {"start": span.start, "stop": span.stop, "step": span.step}


# pandas


def _index_fields(index: pd.Index) -> Fields | None:
    """Return the parts of an index of numbers or text. Any other is left to pandas."""
    if not isinstance(index.dtype, np.dtype | pd.StringDtype):
        return None
    return {"values": index.to_numpy(), "dtype": str(index.dtype), "name": index.name}


def _index(values: np.ndarray, dtype: str, name: Any) -> pd.Index:
    return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)


def _multi_index_fields(index: pd.MultiIndex) -> Fields:
    codes = [np.asarray(level_codes) for level_codes in index.codes]
    return {"levels": list(index.levels), "codes": codes, "names": list(index.names)}


def _categorical_fields(values: pd.Categorical) -> Fields:
    return {"codes": values.codes, "categories": values.categories, "ordered": values.ordered}


def _frame_fields(frame: pd.DataFrame) -> Fields | None:
    """Return the parts of a frame with one type of number. Any other is left to pandas."""
    values = frame.to_numpy()
    if values.dtype.kind not in "fi" or not (frame.dtypes == values.dtype).all():
        return None
    return {"data": values, "index": frame.index, "columns": frame.columns}


# formulaic


def _layout_fields(spec: ModelSpec) -> Fields:
    """Return what formulaic learnt of a design matrix: its terms, columns and levels."""
    terms = []
    for term, blocks, columns in spec.structure or ():
        codings = []
        for block in blocks:
            codings.append([(scoped.factor.expr, scoped.reduced) for scoped in block.factors])
        factors = [(factor.expr, factor.eval_method.value) for factor in term.factors]
        terms.append({"factors": factors, "blocks": codings, "columns": list(map(str, columns))})
    encodings = {}
    for factor, (kind, state) in spec.encoder_state.items():
        # The contrasts are made again from the formula, whenever a factor is coded.
        encodings[factor] = (kind.value, {key: state[key] for key in state.keys() - {"contrasts"}})
    return {"terms": terms, "encodings": encodings}


def _block(codings: list[tuple[str, bool]]) -> ScopedTerm:
    factors = []
    for text, reduced in codings:
        unevaluated = EvaluatedFactor(Factor(text, eval_method="lookup"), FactorValues(None))
        factors.append(ScopedFactor(unevaluated, reduced=reduced))
    return ScopedTerm(factors)


def _layout(terms: list[Fields], encodings: dict[str, tuple[str, Fields]]) -> ModelSpec:
    structure = []
    for stored in terms:
        term = Term([Factor(text, eval_method=how) for text, how in stored["factors"]])
        blocks = [_block(codings) for codings in stored["blocks"]]
        structure.append(EncodedTermStructure(term, blocks, stored["columns"]))
    states = {factor: (Factor.Kind(kind), state) for factor, (kind, state) in encodings.items()}
    return ModelSpec(
        SimpleFormula([encoded.term for encoded in structure], _ordering="none"),
        output="numpy",
        na_action="ignore",
        structure=structure,
        encoder_state=states,
    )


LIBRARY_FORMS = {
    "syntax": Form(ast.AST, _syntax_fields, _syntax),
    "slice": Form(slice, _span_fields, lambda start, stop, step: slice(start, stop, step)),
    "index": Form(pd.Index, _index_fields, _index),
    "range_index": Form(
        pd.RangeIndex, lambda index: _span_fields(index) | {"name": index.name}, pd.RangeIndex
    ),
    "multi_index": Form(pd.MultiIndex, _multi_index_fields, pd.MultiIndex),
    "categorical_index": Form(
        pd.CategoricalIndex,
        lambda index: {"data": index.array, "name": index.name},
        pd.CategoricalIndex,
    ),
    "categorical": Form(pd.Categorical, _categorical_fields, pd.Categorical.from_codes),
    "frame": Form(pd.DataFrame, _frame_fields, pd.DataFrame),
    "matrix_layout": Form(ModelSpec, _layout_fields, _layout),
}
