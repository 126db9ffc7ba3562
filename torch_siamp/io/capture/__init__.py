"""Recordings of pilots, received blocks and path gains."""

from torch_siamp.io.capture.load import Capture, load_capture

__all__ = ["Capture", "load_capture"]
