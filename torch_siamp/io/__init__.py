"""Users' files: captures, activity traces, configs and results."""

from torch_siamp.io.capture import Capture, load_capture
from torch_siamp.io.channels import ChannelRecording, load_channels
from torch_siamp.io.console import printable
from torch_siamp.io.pilots import load_pilots
from torch_siamp.io.traces import load_trace

__all__ = [
    "Capture",
    "ChannelRecording",
    "load_capture",
    "load_channels",
    "load_pilots",
    "load_trace",
    "printable",
]
