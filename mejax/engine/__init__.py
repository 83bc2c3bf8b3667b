"""From an estimating function to an estimate. The engine knows no model.

Other packages import only the names below. Inside, a fit takes one route:

1. `api`, `batch` and `estimator` check a user's input with `inputs`, and `equations` traces ψ.
2. `solve` chooses a back end: the host, with its native kernels, or one XLA program. Inside a JAX
   transformation, `derivative` wraps the solve, and `primitive` lets it call the host.
3. `driver` finds the root on either, with `newton`, `rescue`, `climb` and `gmm`.
4. `covariance` gives the root the covariance that a small description asks for.
"""

from .api import estimate, influence, sandwich
from .backends import Backend, HostBackend, XlaBackend
from .batch import estimate_batch
from .bootstrap import Bootstrap, resample_doubts
from .continuity import jump_doubts
from .cov_types import CovType, checked_cov_type
from .covariance import Covariance, sandwich_of, with_covariance
from .data import Batch, Operands
from .derivative import root_slope
from .equations import Coupled, Equations, TwoPasses
from .estimator import Estimator, Staged, fitter_of
from .fitters import ONE_BY_ONE, Fits, Fitter, OneByOne, Procedure, doubt_one_by_one
from .hac import HAC
from .hurried_runner import HurriedRunner
from .inputs import common_shape
from .layout import Layout, as_arrays, flat_positions
from .likelihoods import likelihood
from .linalg import choose, invert, is_negative_definite, sandwich_product
from .matching import Truth, match_vector, paths_as_written
from .newton import Status, Sums
from .options import BACKENDS
from .report import Reported, flat_report
from .result import Estimate, Solution, estimate_of, explain, standard_errors
from .rowwise import at_rows
from .runner import BatchRunner, Runner, SingleRunner
from .setwise import at_data_sets, map_members, map_members_by_xla, native_version
from .solve import Fitted, runs_on_host
from .units import Units, meat_by_units, outer_sum, totals_by

__all__ = [
    "BACKENDS",
    "HAC",
    "ONE_BY_ONE",
    "Backend",
    "Batch",
    "BatchRunner",
    "Bootstrap",
    "Coupled",
    "CovType",
    "Covariance",
    "Equations",
    "Estimate",
    "Estimator",
    "Fits",
    "Fitted",
    "Fitter",
    "HostBackend",
    "HurriedRunner",
    "Layout",
    "OneByOne",
    "Operands",
    "Procedure",
    "Reported",
    "Runner",
    "SingleRunner",
    "Solution",
    "Staged",
    "Status",
    "Sums",
    "Truth",
    "TwoPasses",
    "Units",
    "XlaBackend",
    "as_arrays",
    "at_data_sets",
    "at_rows",
    "checked_cov_type",
    "choose",
    "common_shape",
    "doubt_one_by_one",
    "estimate",
    "estimate_batch",
    "estimate_of",
    "explain",
    "fitter_of",
    "flat_positions",
    "flat_report",
    "influence",
    "invert",
    "is_negative_definite",
    "jump_doubts",
    "likelihood",
    "map_members",
    "map_members_by_xla",
    "match_vector",
    "meat_by_units",
    "native_version",
    "outer_sum",
    "paths_as_written",
    "resample_doubts",
    "root_slope",
    "runs_on_host",
    "sandwich",
    "sandwich_of",
    "sandwich_product",
    "standard_errors",
    "totals_by",
    "with_covariance",
]
