"""Recordings of pilots, received blocks and path gains."""

from .load import Capture, load_capture

__all__ = ["Capture", "load_capture"]
