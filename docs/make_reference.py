"""Write reference.md from the docstrings: python docs/make_reference.py"""

import inspect
import re
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any

import mejax as mj
from mejax.results.bootstrap import Bootstrap
from mejax.results.sensitivity import Sensitivity

MODULES = (
    mj,
    mj.laws,
    mj.designs,
    mj.theory,
    mj.theory.polynomial,
    mj.theory.poisson,
    mj.plots,
    mj.datasets,
)
# Results that have no name in the package. `mj.Bootstrap` is another class, a kind of covariance.
UNEXPORTED = {"BootstrapResult": Bootstrap, "Sensitivity": Sensitivity}
RESULTS = (
    "ACM",
    "Check",
    "ClosedForm",
    "Design",
    "Estimate",
    "Fit",
    "Law",
    "Study",
    "Zero",
)


def call(name: str, value: Any) -> str:
    if (
        isinstance(value, property)
        or name in (*RESULTS, *UNEXPORTED)
        or (inspect.isclass(value) and issubclass(value, Exception | Enum))
    ):
        return name
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(value).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def prose(value: Any) -> str:
    text = inspect.cleandoc(value.__doc__)
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^(Args|Attributes|Raises):$", r"\1:\n", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.MULTILINE)


def entry(name: str, value: Any) -> Iterator[str]:
    yield (
        f"### `{name}`\n\n```text\n{call(name, value)}\n```"
        if call(name, value) != name
        else f"### `{name}`"
    )
    yield prose(value)
    if value is mj.Status:
        yield "\n".join(
            f"- {status.value}, `{status.name}`: {status.message}." for status in mj.Status
        )
    for key, member in vars(value).items() if inspect.isclass(value) else ():
        if (
            not key.startswith("_")
            and isinstance(member, property | classmethod | staticmethod | type(call))
            and member.__doc__
        ):
            yield f"#### `{name}.{call(key, getattr(value, key))}`\n\n{prose(member)}"


def reference() -> str:
    parts = [
        "# Reference",
        "Built from the docstrings by `python docs/make_reference.py`. Other names are private.",
    ]
    for module in MODULES:
        parts += [f"## `{module.__name__}`", prose(module)]
        members = {name: getattr(module, name) for name in module.__all__}
        members |= UNEXPORTED if module is mj else {}
        for name in sorted(members, key=str.lower):
            parts += () if inspect.ismodule(members[name]) else entry(name, members[name])
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
