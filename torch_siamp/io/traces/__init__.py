"""Recorded activity: which device was active in which block."""

from torch_siamp.io.traces.load import load_trace

__all__ = ["load_trace"]
