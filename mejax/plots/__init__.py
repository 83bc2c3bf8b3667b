"""Figures. Each is a matplotlib `Figure` that needs no display; fits and studies have `plot()`."""

from ._efficiency import efficiency

__all__ = ["efficiency"]
