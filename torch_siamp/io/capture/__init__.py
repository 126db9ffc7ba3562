"""Recordings of pilots, received blocks and path gains."""

from torch_siamp.io.capture.recording import Capture, load_capture

__all__ = ["Capture", "load_capture"]
