"""Users' files: captures, activity traces, configs and results."""

from .capture import Capture, load_capture
from .channels import ChannelRecording, load_channels
from .console import printable
from .pilots import load_pilots
from .traces import load_trace

__all__ = [
    "Capture",
    "ChannelRecording",
    "load_capture",
    "load_channels",
    "load_pilots",
    "load_trace",
    "printable",
]
