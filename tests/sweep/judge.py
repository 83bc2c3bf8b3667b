"""Say whether a case is right, or is said not to be."""

import time
import traceback
import zlib
from enum import StrEnum
from typing import NamedTuple

import numpy as np

import mejax as mj

from .assumptions import Awkwardness, allowed_by
from .excuses import APPROXIMATE, Heard, is_pinned
from .measures import BIASES, CONFIRMATION, SCREEN, Fault, measure
from .replicates import replicate, true_values

MOST_REFUSED = 0.1  # the share of its samples that a case may refuse, and be judged on the rest
PILOT = SCREEN._replace(number=2, replicates=5)
NAIVE = SCREEN._replace(number=3, replicates=30)


class Outcome(StrEnum):
    RIGHT = "right"
    APPROXIMATE = "stated as approximate"
    WARNED = "warned of"
    REFUSED = "refused"
    NEWLY_REFUSED = "newly refused"
    CRASHED = "crashed"
    WRONG = "silently wrong"


FAILURES = (Outcome.NEWLY_REFUSED, Outcome.CRASHED, Outcome.WRONG)


class Verdict(NamedTuple):
    outcome: Outcome
    detail: str = ""


class Refused(Exception):
    """Too many of a case's samples were refused. It holds the last message."""


def _seed(case, stage, number):
    return (zlib.crc32(str(case).encode()), stage.number, number)


def _awkwardness(case):
    """Return what the summary of a fit to kind data allows."""
    for number in range(PILOT.replicates):
        try:
            pilot = replicate(case, Awkwardness(), PILOT.rows, _seed(case, PILOT, number))
            return allowed_by(pilot.summary())
        except (mj.InputError, mj.FitError) as error:
            message = str(error)
    raise Refused(message)


def simulate(case, awkward, stage):
    """Return the replicates of one stage, without the few samples that were refused."""
    replicates = []
    for number in range(stage.replicates):
        try:
            fitted = replicate(case, awkward, stage.rows, _seed(case, stage, number))
        except (mj.InputError, mj.FitError) as error:
            refused = number + 1 - len(replicates)
            # A fit that fails can be slow, so a hopeless case is given up early.
            is_hopeless = refused > 5 + len(replicates) / 4
            if is_hopeless or refused > MOST_REFUSED * stage.replicates:
                raise Refused(str(error)) from error
        else:
            replicates.append(fitted)
    return replicates


def _removes_most_bias(case, awkward, replicates, stage):
    """Whether the estimates are at most half as far from the truth as the naive ones."""
    truths = np.array(list(true_values(case, awkward).values()))
    tables = np.array([fitted.table for fitted in replicates])
    se = np.median(tables[:, :, 1], axis=0)
    naive_fits = simulate(case._replace(method="naive"), awkward, NAIVE._replace(rows=stage.rows))
    naive_estimates = np.mean([fitted.table[:, 0] for fitted in naive_fits], axis=0)
    naive_distance = np.linalg.norm((naive_estimates - truths) / se)
    distance = np.linalg.norm((tables[:, :, 0].mean(axis=0) - truths) / se)
    # Under Berkson error, calibration is nearly the naive fit, and can promise no more.
    share = 1.1 if case.measurement == "Berkson" else 0.5
    return distance <= share * naive_distance + 0.5  # the half is for Monte Carlo error


def _verdict(case, awkward, replicates, stage, faults):
    """Return the verdict on a case that has these faults, by what its fits said of them."""
    if not faults:
        return Verdict(Outcome.RIGHT)
    heard = Heard(replicates)
    unwarned = [fault for fault in faults if not heard.warns_of(fault)]
    if not unwarned:
        return Verdict(Outcome.WARNED, _described(faults))
    if not heard.says(APPROXIMATE):
        return Verdict(Outcome.WRONG, _described(unwarned))
    # An approximation explains a bias and the misses that follow, but no wrong standard error.
    explained = (*BIASES, Fault.MISSES) if any(f.fault in BIASES for f in faults) else ()
    unexplained = [fault for fault in unwarned if fault.fault not in explained]
    if unexplained:
        return Verdict(Outcome.WRONG, _described(unexplained))
    if _removes_most_bias(case, awkward, replicates, stage):
        return Verdict(Outcome.APPROXIMATE, _described(unwarned))
    detail = f"called approximate, but leaves most of the naive bias: {_described(unwarned)}"
    return Verdict(Outcome.WRONG, detail)


def _described(faults):
    return "; ".join(map(str, faults))


def _screen_and_confirm(case, simulate, doubted):
    awkward = _awkwardness(case)
    truths = true_values(case, awkward)
    replicates = simulate(case, awkward, SCREEN)
    suspected = [found for found in measure(replicates, truths) if found.is_suspected]
    verdict = _verdict(case, awkward, replicates, SCREEN, suspected)
    if verdict.outcome not in doubted:
        return verdict

    suspicions = {(found.quantity, found.fault) for found in suspected}
    replicates = simulate(case, awkward, CONFIRMATION)
    confirmed = []
    for found in measure(replicates, truths):
        if (found.quantity, found.fault) in suspicions and found.is_confirmed(case.has_few_units):
            confirmed.append(found)
    return _verdict(case, awkward, replicates, CONFIRMATION, confirmed)


def judge(case, simulate=simulate, doubted=(Outcome.WRONG,)):
    """Return the verdict on a case. The tests pass a `simulate` that spoils the replicates.

    A first outcome that is among those `doubted` must recur in larger samples.
    """
    try:
        return _screen_and_confirm(case, simulate, doubted)
    except Refused as refusal:
        message = str(refusal)
    return Verdict(Outcome.REFUSED if is_pinned(case, message) else Outcome.NEWLY_REFUSED, message)


def record_of(case):
    """Return a case's verdict and its time, as a dict. A crash is a verdict, so a run goes on."""
    start = time.process_time()
    try:
        verdict = judge(case)
    except Exception:
        verdict = Verdict(Outcome.CRASHED, traceback.format_exc(limit=-3))
    return {"case": str(case), **verdict._asdict(), "seconds": time.process_time() - start}
