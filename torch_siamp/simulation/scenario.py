"""A cell, its link budget and its traffic; and seeded draws from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_count
from .._inputs import as_activity, broadcasts_to
from .._random import make_generator
from ..activity import MarkovActivity
from ..io.presets import read_preset
from ..pilots import (
    DensePilots,
    Pilots,
    coupled_pilots,
    dft_pilots,
    gaussian_pilots,
    qpsk_pilots,
    zadoff_chu_pilots,
)
from .cell import draw_distances
from .fading import draw_fading

_PILOTS: dict[str, Callable[..., Tensor | Pilots]] = {
    "gaussian": gaussian_pilots,
    "qpsk": qpsk_pilots,
    "zadoff_chu": zadoff_chu_pilots,
    "dft": dft_pilots,
    "coupled": coupled_pilots,
}


@dataclass(frozen=True)
class Draw:
    """B sequences of a scenario.

    Attributes:
        received: Y = S·X + Z, complex (B, J, L, M).
        channels: X, zero for inactive devices, complex (B, J, N, M).
        active: boolean (B, J, N).
        path_gain: γ as the receiver knows it, without shadowing, (B, N).
        noise_variance: σ², of each complex entry of Z.
    """

    received: Tensor
    channels: Tensor
    active: Tensor
    path_gain: Tensor
    noise_variance: float


@dataclass(frozen=True)
class Scenario:
    """What is simulated. The defaults are the paper's, at M = 2 and L = 250.

    Args:
        devices: N.
        pilot_length: L.
        antennas: M.
        blocks: J.
        activity_rate: λ.
        persistence: α.
        pilots: "gaussian", "qpsk", "zadoff_chu", "dft" or "coupled".
        cell: "square" or "disc", with the base station at the centre.
        cell_size: the square's side or the disc's radius, in metres.
        min_distance: in metres. At 0 the mean path gain is infinite, and the nearest device sets the NMSE.
        path_loss_db: the loss at 1 km.
        path_loss_slope_db: the loss added by ten times the distance.
        transmit_power_dbm: the mean over a pilot's symbols.
        noise_density_dbm_hz: at the base station.
        bandwidth_hz: of the channel.
        rician_factor: K, line-of-sight power over scattered power. 0 is Rayleigh fading.
        antenna_correlation: ρ between neighbouring antennas.
        shadowing_db: the deviation of log-normal shadowing, fixed for a sequence, hidden from the receiver.
    """

    devices: int = 2000
    pilot_length: int = 250
    antennas: int = 2
    blocks: int = 10
    activity_rate: float = 0.1
    persistence: float = 0.55
    pilots: str = "gaussian"
    cell: str = "square"
    cell_size: float = 500.0
    min_distance: float = 10.0
    path_loss_db: float = 128.1
    path_loss_slope_db: float = 36.7
    transmit_power_dbm: float = 23.0
    noise_density_dbm_hz: float = -169.0
    bandwidth_hz: float = 10e6
    rician_factor: float = 0.0
    antenna_correlation: float = 0.0
    shadowing_db: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                check_count(field.name, value)
            elif field.type is float and not math.isfinite(value):
                raise ValueError(f"{field.name} must be a finite number, got {value!r}")
        check_choice("pilots", self.pilots, _PILOTS)
        check_choice("cell", self.cell, ("square", "disc"))
        MarkovActivity(self.activity_rate, self.persistence)
        for name in ("cell_size", "bandwidth_hz"):
            if getattr(self, name) <= 0:
                raise ValueError(f"{name} must be positive, got {getattr(self, name)!r}")
        for name in ("min_distance", "rician_factor", "shadowing_db"):
            if getattr(self, name) < 0:
                raise ValueError(f"{name} cannot be negative, got {getattr(self, name)!r}")
        edge = self.cell_size / 2 if self.cell == "square" else self.cell_size
        if self.min_distance > edge:
            raise ValueError(
                f"min_distance must be at most {edge:g}, the cell's edge, got {self.min_distance!r}"
            )
        if not -1 <= self.antenna_correlation <= 1:
            raise ValueError(
                f"antenna_correlation must lie between -1 and 1, got {self.antenna_correlation!r}"
            )

    @classmethod
    def load(cls, source: Any, **changes: Any) -> "Scenario":
        """From a preset's name, a YAML file or a mapping, with `changes` applied.

        A file or mapping may start from a preset by naming it under `preset`.
        """
        from ..io.config import from_mapping

        values = dict(source) if isinstance(source, dict) else read_preset("scenarios", source)
        if "preset" in values:
            values = read_preset("scenarios", values.pop("preset")) | values
        return from_mapping(cls, values | changes, where="scenario")

    @property
    def activity(self) -> MarkovActivity:
        return MarkovActivity(self.activity_rate, self.persistence)

    @property
    def noise_variance(self) -> float:
        """σ²: noise power over transmit power, divided by L because a unit-norm pilot lasts L symbols."""
        ratio = 10 ** ((self.noise_density_dbm_hz - self.transmit_power_dbm) / 10) * self.bandwidth_hz
        return ratio / self.pilot_length

    def path_gain(self, distance: Tensor) -> Tensor:
        """γ at `distance` metres."""
        return 10 ** (-(self.path_loss_db + self.path_loss_slope_db * torch.log10(distance / 1000)) / 10)

    def make_pilots(
        self, seed: int = 0, *, dtype: torch.dtype = torch.complex64, device: torch.device | str = "cpu"
    ) -> Any:
        """A complex (L, N) tensor, or an operator for "dft"."""
        return _PILOTS[self.pilots](self.pilot_length, self.devices, seed=seed, dtype=dtype, device=device)

    def sample(self, pilots: Any, batch_size: int = 1, seed: int = 0, *, active: Any = None) -> Draw:
        """Draw sequences in the precision and on the device of `pilots`. Each has its own device positions.

        Positions, activity, fading and noise have separate generators, so scenarios that differ in one of
        them share the others at the same `seed`.

        Args:
            pilots: from `make_pilots`, or any (L, N) matrix.
            batch_size: B.
            seed: any whole number.
            active: a 0/1 trace, (J, N) or (B, J, N), in place of Markov activity.
        """
        check_count("batch_size", batch_size)
        operator = pilots if isinstance(pilots, Pilots) else DensePilots(pilots, normalize=False)
        if operator.shape != (self.pilot_length, self.devices):
            raise ValueError(
                f"pilots must have shape {(self.pilot_length, self.devices)}, got {operator.shape}"
            )
        device, dtype = operator.device, operator.dtype

        def generator(purpose: str) -> torch.Generator:
            return make_generator(device, purpose, seed)

        shape = (batch_size, self.blocks, self.devices)
        if active is None:
            active = self.activity.sample(shape, generator("activity"))
        active = as_activity("active", active, device)
        if active.shape[-2:] != shape[1:] or not broadcasts_to(tuple(active.shape), shape):
            raise ValueError(
                f"active must have shape (blocks, devices) = {shape[1:]} or {shape}, "
                f"got {tuple(active.shape)}; set the scenario's blocks and devices to match"
            )
        places = (batch_size, self.devices)
        gain = self.path_gain(
            draw_distances(places, self.cell, self.cell_size, self.min_distance, generator("cell"))
        )
        shadowing = torch.randn(places, generator=generator("shadowing"), device=device, dtype=torch.float32)
        amplitude = (gain.sqrt() * 10 ** (self.shadowing_db * shadowing / 20)).to(dtype.to_real())
        fading = draw_fading(
            (*shape, self.antennas), self.rician_factor, self.antenna_correlation, generator("fading")
        )
        channels = fading.to(dtype) * (amplitude.unsqueeze(-2) * active).unsqueeze(-1)
        with torch.autocast(device.type, enabled=False):
            signal = operator(channels)
        noise = torch.randn(signal.shape, generator=generator("noise"), device=device, dtype=torch.complex64)
        received = signal + math.sqrt(self.noise_variance) * noise.to(dtype)
        return Draw(received, channels, active.expand(shape), gain.to(dtype.to_real()), self.noise_variance)
