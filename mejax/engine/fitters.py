"""What a study asks of a method, and the two kinds of method that are no estimating function."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from .._doubts import Doubt
from .._types import Array, Scalar, Tree
from ..parallel import stop_if_abandoned
from .matching import Truth, match_vector
from .runner import Args, Runner

if TYPE_CHECKING:
    from .estimator import Staged

ONE_BY_ONE = "one by one"  # what a study's `backend` says of data sets that were not batched


def doubt_one_by_one(which: str, cause: str) -> Doubt:
    """Return the warning that a study fits these data sets alone."""
    message = (
        f"{which} fitted one data set at a time, as by mejax.fit, which is many times slower than "
        f"a batch, because {cause}."
    )
    return Doubt("one_by_one", message)


class Fits(NamedTuple):
    """A method's answers for the data of a runner. In a batch each array has an axis of members.

    Attributes:
        values: The estimates, in the order of the design's truth.
        se: Their standard errors.
        status: The `Status` code of each fit.
        ran_on: What did the arithmetic: "native", "xla" or `ONE_BY_ONE`, or several joined by "+".
        fallback: Why that was XLA, if a native kernel had been expected.
        doubts: Reasons to distrust the method on data like these.
        df: The degrees of freedom of a t interval, for all the members or for each. With None the
            interval is normal.
        lower: The lower 95% limits, shaped like `values`, if the method has its own, such as a
            bootstrap's percentiles. They take the place of those from `se` and `df`.
        upper: The upper limits, likewise.
        statistics: Other numbers by name, each shaped like `status`, such as Hansen's "j_stat".
    """

    values: Array
    se: Array
    status: Array
    ran_on: str = "xla"
    fallback: str = ""
    doubts: Sequence[Doubt] = ()
    df: Scalar | None = None
    lower: Array | None = None
    upper: Array | None = None
    statistics: Mapping[str, Array] = MappingProxyType({})


class Fitter(Protocol):
    """A method, as a study runs it."""

    __dataclass_fields__: ClassVar[dict[str, Any]]  # so that its `args` can be replaced

    @property
    def args(self) -> Args:
        """The numbers that can change with no new compilation."""

    @property
    def state_of_args(self) -> Hashable:
        """A value that is equal for methods which may share a part of their work."""

    @property
    def takes_batches(self) -> bool:
        """Whether it can run on a `BatchRunner`, on the host."""

    @property
    def can_be_traced(self) -> bool:
        """Whether it can run on a `SingleRunner`, inside an XLA program."""

    def working_columns(self, terms: int) -> int:
        """Return about how many numbers it holds for each row of a batch, beside the data.

        `terms` is the number of true values.
        """

    def as_equations(self) -> "Staged | None":
        """Return its estimating equations, which an ACM integrates, or None if it has none."""

    def fit_all(self, runner: Runner, truth: Truth, args: Args, key: Array | None = None) -> Fits:
        """Fit the runner's data. Inside an XLA program, `args` are traced, and there is a `key`."""

    def doubts_on(self, sample: Callable[[], Tree]) -> list[Doubt]:
        """Return the doubts that `fit_all` cannot give while it is traced, from one data set."""


@dataclass(frozen=True, eq=False)
class Procedure:
    """A JAX function of a whole data set, for a method that is no sum over rows.

    Attributes:
        run: `run(data, key, *args)` gives the estimates, their standard errors and a status.
        args: More arguments for it.
        prepare: If given, `run` gets `prepare(data)`, which methods that share it compute once.
    """

    state_of_args: ClassVar[Hashable] = None
    takes_batches: ClassVar[bool] = False
    can_be_traced: ClassVar[bool] = True

    run: Callable[..., tuple[Array, Array, Array]]
    args: tuple[Any, ...] = ()
    prepare: Callable[[Tree], Tree] | None = None

    def fit_all(self, runner: Runner, truth: Truth, args: Args, key: Array | None = None) -> Fits:
        data = runner.data
        if self.prepare is not None:
            prepare = self.prepare
            data = runner.once(prepare, lambda: prepare(runner.data))
        values, se, status = self.run(data, key, *args)
        positions = match_vector(truth, len(values)).positions
        return Fits(values[positions], se[positions], status)

    def working_columns(self, terms: int) -> int:
        return 0

    def doubts_on(self, sample: Callable[[], Tree]) -> list[Doubt]:
        return []

    def as_equations(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class OneByOne:
    """A Python function that cannot be traced, and is called on each data set in turn.

    Attributes:
        run: `run(data)` gives the estimates, their standard errors, a status, and the degrees of
            freedom of the intervals, which are infinite for normal ones.
        names: The name of each estimate.
        cause: Why the data sets are not fitted as a batch, as a clause.
    """

    state_of_args: ClassVar[Hashable] = None
    takes_batches: ClassVar[bool] = True
    can_be_traced: ClassVar[bool] = False

    run: Callable[[Tree], tuple[np.ndarray, np.ndarray, int, float]]
    names: tuple[str, ...]
    cause: str
    args: tuple[Any, ...] = ()

    def fit_members(self, data: Tree, members: Iterable[int]) -> Fits:
        """Fit some members of a batch, and return all the estimates, in the order of `names`."""
        answers = []
        for member in members:
            stop_if_abandoned()
            answers.append(self.run(jax.tree.map(itemgetter(member), data)))
        values, se, status, df = map(np.array, zip(*answers, strict=True))
        return Fits(values, se, status, ONE_BY_ONE, df=df if np.isfinite(df).any() else None)

    def fit_all(self, runner: Runner, truth: Truth, args: Args, key: Array | None = None) -> Fits:
        positions = match_vector(truth, len(self.names), self.names).positions
        data = runner.data
        fits = self.fit_members(data, range(len(jax.tree.leaves(data)[0])))
        return fits._replace(
            values=fits.values[:, positions],
            se=fits.se[:, positions],
            doubts=[doubt_one_by_one("the replicates are", self.cause)],
        )

    def working_columns(self, terms: int) -> int:
        return 0

    def doubts_on(self, sample: Callable[[], Tree]) -> list[Doubt]:
        return []

    def as_equations(self) -> None:
        return None
