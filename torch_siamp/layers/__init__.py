"""Layers: one iteration each."""

from .amp import AMPLayer
from .base import Layer
from .coupled import CoupledLayer
from .iterate import Iterate
from .orthogonal import OAMPLayer
from .reading import BlockResult, Reading

__all__ = ["AMPLayer", "BlockResult", "CoupledLayer", "Iterate", "Layer", "OAMPLayer", "Reading"]

# `iteration="auto"` takes the first that `suits` the pilots, or else "amp".
BY_NAME: dict[str, type[Layer]] = {"amp": AMPLayer, "coupled": CoupledLayer, "oamp": OAMPLayer}
