"""From a graph of objects to plain data, and back.

Plain data are numbers, text, None, NumPy arrays, and lists and tuples of plain data. Anything else
is a dict with a "tag". Two tags are written here: "dict" has the "items" of a dict, and "pickled"
has the "bytes" of a user's own function or object. The rest have "fields", and are in `tags.FORMS`.
"""

import ast
import pickle
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .form import Fields
from .tags import FORMS

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_TAGS = {form.kind: tag for tag, form in FORMS.items()}


@dataclass
class Tagged:
    """The parts of an object that is to be written under this tag, though it was never made."""

    tag: str
    fields: Fields


def _is_plain(value: Any) -> bool:
    return type(value) in (*_SCALARS, np.ndarray) or isinstance(value, np.generic)


def _taken_apart(value: Any) -> Tagged | None:
    """Return an object's tag and parts, or None if it has no stored form."""
    if isinstance(value, Tagged):
        return value
    # A user's subclass has no tag, since it may hold more than its parent does.
    tag = _TAGS.get(ast.AST if isinstance(value, ast.AST) else type(value))
    if tag is None:
        return None
    fields = FORMS[tag].fields_of(value)
    return None if fields is None else Tagged(tag, fields)


def to_plain(root: Any) -> Any:
    """Return an object as plain data. What it holds in two places is written once."""
    # Each entry holds on to its object, so that no other can be given the same id.
    written: dict[int, tuple[Any, Any]] = {}

    def write(value: Any) -> Any:
        if _is_plain(value):
            return value
        if id(value) not in written:
            written[id(value)] = (value, convert(value))
        return written[id(value)][1]

    def convert(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(write, value))
        if type(value) is dict:
            return {"tag": "dict", "items": [(write(key), write(value[key])) for key in value]}
        if isinstance(value, jax.Array):
            return np.asarray(value)
        if parts := _taken_apart(value):
            fields = {name: write(part) for name, part in parts.fields.items()}
            return {"tag": parts.tag, "fields": fields}
        import cloudpickle  # a formula may use a lambda, which plain pickle refuses

        return {"tag": "pickled", "bytes": cloudpickle.dumps(value)}

    return write(root)


def from_plain(root: Any) -> Any:
    """Return the object that `to_plain` wrote."""
    built: dict[int, Any] = {}

    def read(data: Any) -> Any:
        if not isinstance(data, list | tuple | dict):
            return data
        if id(data) not in built:
            built[id(data)] = convert(data)
        return built[id(data)]

    def convert(data: Any) -> Any:
        if not isinstance(data, dict):
            return type(data)(map(read, data))
        if data["tag"] == "dict":
            return {read(key): read(value) for key, value in data["items"]}
        if data["tag"] == "pickled":
            return pickle.loads(data["bytes"])
        fields = {name: read(part) for name, part in data["fields"].items()}
        return FORMS[data["tag"]].build(**fields)

    return read(root)
