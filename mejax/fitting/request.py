"""Everything that a user asks of a fit, but for the table."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from ..formula.evaluate import Scope
from ..formula.inputs import Inputs, read_inputs, start_reading
from ..formula.roles import Roles
from .options import Options


class Read(NamedTuple):
    inputs: Inputs
    options: Options
    scope: Scope
    keys: pd.DataFrame | None  # the columns of by=


@dataclass(frozen=True, kw_only=True)
class Request:
    formula: str
    context: Any
    roles: Roles
    choices: dict[str, Any]  # for `Options.of`
    transforms: dict[str, Any] = field(default_factory=dict)  # such as knots, if already fixed

    def read(self, data: Any) -> Read:
        recipe, scope = start_reading(self.formula, data, self.roles, self.context)
        recipe.memory.transforms.update(copy.deepcopy(self.transforms))
        options = Options.of(recipe.is_survival, **self.choices)
        inputs, keys = read_inputs(recipe, scope, options.family, self.roles)
        return Read(inputs, options, scope, keys)
