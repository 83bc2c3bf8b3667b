"""The names that a pickle of this version holds."""

import dataclasses

from mejax import storage
from mejax.storage.form import field_names
from mejax.storage.tags import FORMS


def layout():
    """Return the number of the format, and the stored fields of each dataclass and NamedTuple."""
    fields = {}
    for tag, form in FORMS.items():
        has_fields = dataclasses.is_dataclass(form.kind) or issubclass(form.kind, tuple)
        if has_fields and form.kind.__module__.startswith("mejax"):
            fields[tag] = " ".join(sorted(field_names(form.kind)))
    return {"format": storage.FORMAT, "fields": fields}
