"""Recorded activity: which device was active in which block."""

from .load import load_trace

__all__ = ["load_trace"]
