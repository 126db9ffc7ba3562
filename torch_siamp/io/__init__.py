"""Users' files: captures, activity traces, configs and results."""

from torch_siamp.io.capture import Capture, load_capture
from torch_siamp.io.traces import load_trace

__all__ = ["Capture", "load_capture", "load_trace"]
