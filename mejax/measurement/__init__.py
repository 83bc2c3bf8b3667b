"""What is known about each noisy term's error, and the models of the true covariates.

Each kind of knowledge is a `Measurement`, which answers for itself. A method asks what it offers,
and nothing outside this package asks which kind it is.
"""

from .base import Assessment, Evidence, Measurement, Observed, Offer, Sample

__all__ = ["Assessment", "Evidence", "Measurement", "Observed", "Offer", "Sample"]
