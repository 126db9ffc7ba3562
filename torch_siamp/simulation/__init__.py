"""Synthetic cells, channels and received signals."""

from .scenario import Draw, Scenario

__all__ = ["Draw", "Scenario"]
