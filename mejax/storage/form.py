"""How one class is taken apart to be stored, and put together again."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

Fields = dict[str, Any]


class Form(NamedTuple):
    """The stored form of a class.

    Attributes:
        kind: The class.
        fields_of: Returns an object's parts by name, or None if this form cannot hold that object.
        build: Makes the object from those parts, which it takes as keywords.
    """

    kind: type
    fields_of: Callable[[Any], Fields | None]
    build: Callable[..., Any]


def field_names(kind: Any) -> tuple[str, ...]:
    """Return the names of the fields of a dataclass or a NamedTuple."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return tuple(kind._fields)


def by_fields(kind: type, *, without: tuple[str, ...] = ()) -> Form:
    """Return the form of a dataclass or a NamedTuple, which is its fields by name."""
    names = [name for name in field_names(kind) if name not in without]
    return Form(kind, lambda value: {name: getattr(value, name) for name in names}, kind)


def by_attributes(kind: type, *attributes: str) -> Form:
    """Return the form of a class whose constructor would not give back these attributes exactly.

    Each is stored under its name without a leading underscore.
    """

    def fields_of(value: Any) -> Fields:
        return {name.lstrip("_"): getattr(value, name) for name in attributes}

    def build(**fields: Any) -> Any:
        value: Any = object.__new__(kind)
        for name in attributes:
            setattr(value, name, fields[name.lstrip("_")])
        return value

    return Form(kind, fields_of, build)
