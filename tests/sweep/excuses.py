"""Which faults a fit has owned up to, and which refusals are known."""

import re
import tomllib
from pathlib import Path
from typing import NamedTuple

from .measures import BIASES, Fault

SUMMARIES_READ = 9
APPROXIMATE = r"is (only )?approximate"
NARROW = (Fault.SE_TOO_SMALL, Fault.MISSES)
REFUSALS = Path(__file__).with_name("refusals.toml")


class Excuse(NamedTuple):
    """Words of a warning or a summary, and the largest size of each fault that they explain."""

    pattern: str
    largest: dict


def _any_size(*faults):
    return dict.fromkeys(faults, float("inf"))


EXCUSES = (
    Excuse(r"is biased|over-corrects", _any_size(*BIASES, Fault.MISSES)),
    Excuse(r"is unstable|is weak", _any_size(*Fault)),
    Excuse(r"too narrow|too small to trust|standard errors are unreliable", _any_size(*NARROW)),
    # Any sandwich is somewhat small with few clusters. That does not explain a gross failure.
    Excuse(r"understates the standard errors", {Fault.SE_TOO_SMALL: 0.35, Fault.MISSES: 0.2}),
)


class Heard:
    """What the user is told in most replicates, by a warning or by the summary."""

    def __init__(self, replicates):
        self.warnings = [replicate.warned for replicate in replicates]
        self.summaries = [replicate.summary() for replicate in replicates[:SUMMARIES_READ]]

    def says(self, pattern):
        for texts in (self.warnings, self.summaries):
            matches = [text for text in texts if re.search(pattern, text)]
            if len(matches) > len(texts) / 2:
                return True
        return False

    def warns_of(self, measure):
        """Whether a warning is about this fault, and explains one of this size."""
        for excuse in EXCUSES:
            largest = excuse.largest.get(measure.fault)
            if largest is not None and not measure.size > largest and self.says(excuse.pattern):
                return True
        return False


def is_pinned(case, message):
    """Whether the stored refusals have this message for a case like this."""
    for refusal in tomllib.loads(REFUSALS.read_text())["refusal"]:
        applies = all(
            getattr(case, option) in refusal["when"][option] for option in refusal["when"]
        )
        if applies and re.search(refusal["says"], message):
            return True
    return False
