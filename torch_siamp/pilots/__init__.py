"""Pilot matrices, and the operators that apply them."""

from .base import Pilots
from .dense import DensePilots
from .dft import DFTPilots
from .sequences import coupled_pilots, dft_pilots, gaussian_pilots, qpsk_pilots, zadoff_chu_pilots

__all__ = [
    "DFTPilots",
    "DensePilots",
    "Pilots",
    "coupled_pilots",
    "dft_pilots",
    "gaussian_pilots",
    "qpsk_pilots",
    "zadoff_chu_pilots",
]
