"""A cell, its link budget and its traffic; and seeded draws from them."""

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_count
from .._inputs import as_activity, broadcasts_to
from .._random import Seed, make_generator, resolve_seed
from ..activity import MarkovActivity
from ..io.presets import beside, find_preset, read_preset
from ..pilots import (
    Pilots,
    coupled_pilots,
    dft_pilots,
    gaussian_pilots,
    qpsk_pilots,
    zadoff_chu_pilots,
)
from ..pilots.dense import as_pilots
from .cell import draw_distances
from .fading import Motion, draw_fading
from .recordings import as_fading, draw_recorded

_LIGHT_KMH = 299_792_458 * 3.6
_POWERS = ("transmit_power_dbm", "noise_density_dbm_hz", "bandwidth_hz")
_GEOMETRY = ("cell", "cell_size", "path_loss_db", "path_loss_slope_db")
_FADING = ("rician_factor", "antenna_correlation", "time_correlation", "speed_kmh", "still_share")
_PILOTS: dict[str, Callable[..., Tensor | Pilots]] = {
    "gaussian": gaussian_pilots,
    "qpsk": qpsk_pilots,
    "zadoff_chu": zadoff_chu_pilots,
    "dft": dft_pilots,
    "coupled": coupled_pilots,
}


@dataclass(unsafe_hash=True)  # not frozen, because Lightning could then neither move nor cast it
class Draw:
    """B sequences of a scenario. What is complex below is real with `field="real"`.

    Attributes:
        received: Y = S·X + Z, complex (B, J, L, M).
        channels: X, zero for inactive devices, complex (B, J, N, M).
        active: boolean (B, J, N).
        path_gain: γ as the receiver knows it, without shadowing, (B, N).
        noise_variance: σ², of each entry of Z.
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
        snr_db: in place of the transmit power and the noise. See `snr_of`.
        snr_of: "device": γ/(L·σ²), one active device's power over the noise's in a symbol at an antenna,
            for a device at the cell's edge. "signal": E‖SX‖²/E‖Z‖² = λ·N·γ/(L·σ²), with equal gains.
        equal_gains: every γ is 1. Without `snr_db`, every device has the SNR of the cell's edge.
        time_correlation: ρ between neighbouring blocks, of Gauss-Markov fading. 0 is independent blocks.
        speed_kmh: fading with a Jakes spectrum instead, whose correlation is J₀(2π·Doppler·time).
        carrier_hz: for `speed_kmh`.
        block_spacing_s: for `speed_kmh`, from the start of one block to that of the next.
        still_share: this share of the devices, the first ones, keep their channel through a sequence.
        fading_file: recorded channels in place of drawn fading, scaled to unit mean power. A sequence takes
            a random run of its blocks, a random choice of its devices, and its first M antennas.
        fading_name: the variable in that file, if it has several.
        field: "complex", or "real" for real pilots, channels and noise.
        condition_number: of Gaussian pilots, whose singular values then fall geometrically.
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
    snr_db: float | None = None
    snr_of: str = "device"
    equal_gains: bool = False
    time_correlation: float = 0.0
    speed_kmh: float | None = None
    carrier_hz: float = 3.5e9
    block_spacing_s: float = 1e-3
    still_share: float = 0.0
    fading_file: str | None = None
    fading_name: str | None = None
    field: str = "complex"
    condition_number: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _plain(getattr(self, field.name))
            object.__setattr__(self, field.name, value)
            if field.type is int:
                check_count(field.name, value)
            elif field.type in (float, float | None) and value is not None and not math.isfinite(value):
                raise ValueError(f"{field.name} must be a finite number, got {value!r}")
        self._check_ranges()
        self._check_combinations()

    def _check_ranges(self) -> None:
        check_choice("pilots", self.pilots, _PILOTS)
        check_choice("cell", self.cell, ("square", "disc"))
        check_choice("snr_of", self.snr_of, ("device", "signal"))
        if self.equal_gains not in (True, False):
            raise ValueError(f"equal_gains must be true or false, got {self.equal_gains!r}")
        check_choice("field", self.field, ("complex", "real"))
        MarkovActivity(self.activity_rate, self.persistence)
        for name in ("cell_size", "bandwidth_hz", "carrier_hz", "block_spacing_s"):
            if getattr(self, name) <= 0:
                raise ValueError(f"{name} must be positive, got {getattr(self, name)!r}")
        for name in ("min_distance", "rician_factor", "shadowing_db", "speed_kmh"):
            if (getattr(self, name) or 0) < 0:
                raise ValueError(f"{name} cannot be negative, got {getattr(self, name)!r}")
        if self.min_distance > self._edge:
            raise ValueError(
                f"min_distance must be at most {self._edge:g}, the cell's edge, got {self.min_distance!r}"
            )
        for name, low, high in (
            ("antenna_correlation", -1, 1),
            ("time_correlation", 0, 1),
            ("still_share", 0, 1),
            ("snr_db", -200, 200),
            ("condition_number", 1, 1e15),
        ):
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise ValueError(f"{name} must lie between {low:g} and {high:g}, got {value!r}")

    def _check_combinations(self) -> None:
        has_snr, has_speed = self.snr_db is not None, self.speed_kmh is not None
        self._refuse(_POWERS, has_snr, "with snr_db")
        self._refuse(("snr_of",), not has_snr, "without snr_db")
        self._refuse(
            ("snr_of",), not self.equal_gains, "without equal_gains: the nearest device would set it"
        )
        self._refuse(("min_distance",), self.equal_gains, "with equal_gains")
        self._refuse(_GEOMETRY, self.equal_gains and has_snr, "with equal_gains and snr_db")
        self._refuse(("time_correlation",), has_speed, "with speed_kmh")
        self._refuse(("carrier_hz", "block_spacing_s"), not has_speed, "without speed_kmh")
        self._refuse(_FADING, self.fading_file is not None, "with fading_file")
        self._refuse(("fading_name",), self.fading_file is None, "without fading_file")
        self._refuse(("pilots", "rician_factor"), self.field == "real", "with the real field")
        self._refuse(("condition_number",), self.pilots != "gaussian", f"with {self.pilots} pilots")

    def _refuse(self, names: tuple[str, ...], condition: bool, reason: str) -> None:
        """No setting is ignored in silence."""
        for name in names if condition else ():
            if (value := getattr(self, name)) != getattr(Scenario, name):
                raise ValueError(f"{name} cannot be set to {value!r} {reason}; leave it out")

    @classmethod
    def load(cls, source: Any, **changes: Any) -> "Scenario":
        """From a preset's name, a YAML file or a mapping, with `changes` applied.

        A file or mapping may start from a preset by naming it under `preset`.
        """
        from ..io.config import from_mapping

        values = dict(source) if isinstance(source, dict) else _read(source)
        if "preset" in values:
            values = _read(values.pop("preset")) | values
        values = {name: _plain(value) for name, value in (values | changes).items()}
        return from_mapping(cls, values, where="scenario")

    @property
    def activity(self) -> MarkovActivity:
        return MarkovActivity(self.activity_rate, self.persistence)

    @property
    def noise_variance(self) -> float:
        """σ²: noise power over transmit power, divided by L because a unit-norm pilot lasts L symbols."""
        edge = 10 ** (-(self.path_loss_db + self.path_loss_slope_db * math.log10(self._edge / 1000)) / 10)
        if self.snr_db is None:
            ratio = 10 ** ((self.noise_density_dbm_hz - self.transmit_power_dbm) / 10) * self.bandwidth_hz
            return (ratio / edge if self.equal_gains else ratio) / self.pilot_length
        senders = self.activity_rate * self.devices if self.snr_of == "signal" else 1
        return senders * (1 if self.equal_gains else edge) * 10 ** (-self.snr_db / 10) / self.pilot_length

    @property
    def _edge(self) -> float:
        return self.cell_size / 2 if self.cell == "square" else self.cell_size

    def path_gain(self, distance: Tensor) -> Tensor:
        """γ at `distance` metres."""
        gain = 10 ** (-(self.path_loss_db + self.path_loss_slope_db * torch.log10(distance / 1000)) / 10)
        return torch.ones_like(gain) if self.equal_gains else gain

    def make_pilots(
        self,
        seed: Seed = 0,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Any:
        """An (L, N) tensor, or an operator for "dft". Real pilots take the precision of `dtype`."""
        options: dict[str, Any] = {"seed": seed, "dtype": dtype, "device": device}
        if self.pilots == "gaussian":
            options |= {"field": self.field, "condition_number": self.condition_number}
        return _PILOTS[self.pilots](self.pilot_length, self.devices, **options)

    def sample(
        self,
        pilots: Any,
        batch_size: int | None = None,
        seed: Seed = 0,
        *,
        active: Any = None,
        fading: Any = None,
    ) -> Draw:
        """Draw sequences in the precision and on the device of `pilots`. Each has its own device positions.

        Positions, activity, fading and noise have separate generators, so scenarios that differ in one of
        them share the others at the same `seed`. They run on the CPU, whatever the device.

        Args:
            pilots: from `make_pilots`, or any (L, N) matrix, or one for each sequence, (B, L, N).
                `received` is differentiable in them.
            batch_size: B; by default 1, or the number of pilot matrices.
            seed: a whole number. A torch or NumPy generator gives fresh draws at every call, and so does
                None, which stands for torch's global generator.
            active: a 0/1 trace, (J, N) or (B, J, N), in place of Markov activity.
            fading: channels at unit mean power, (J, N, M) or (B, J, N, M), in place of drawn fading. Path
                gain, shadowing and activity multiply them.
        """
        operator, batch_size = self._operator(pilots, batch_size)
        device, dtype, seed = operator.device, operator.dtype, resolve_seed(seed)
        drawn = torch.float32 if self.field == "real" else torch.complex64

        def generator(purpose: str) -> torch.Generator:
            return make_generator("cpu", purpose, seed)

        shape = (batch_size, self.blocks, self.devices)
        with torch.device("cpu"), torch.autocast("cpu", enabled=False):
            if active is None:
                active = self.activity.sample(shape, generator("activity"))
            if fading is None:
                fading = self._draw_fading((*shape, self.antennas), drawn, generator("fading"))
            else:
                self._refuse((*_FADING, "fading_file"), True, "when the fading is given")
                fading = as_fading(fading, (*shape, self.antennas), drawn)
            places = (batch_size, self.devices)
            gain = self.path_gain(
                draw_distances(places, self.cell, self.cell_size, self.min_distance, generator("cell"))
            )
            shadowing = torch.randn(places, generator=generator("shadowing"), dtype=torch.float32)
            amplitude = gain.sqrt() * 10 ** (self.shadowing_db * shadowing / 20)
            size = (batch_size, self.blocks, self.pilot_length, self.antennas)
            noise = torch.randn(size, generator=generator("noise"), dtype=drawn)
        active = as_activity("active", active).to(device)
        if active.shape[-2:] != shape[1:] or not broadcasts_to(tuple(active.shape), shape):
            raise ValueError(
                f"active must have shape (blocks, devices) = {shape[1:]} or {shape}, "
                f"got {tuple(active.shape)}; set the scenario's blocks and devices to match"
            )
        gain, amplitude = (values.to(dtype.to_real()).to(device) for values in (gain, amplitude))
        channels = fading.to(dtype).to(device) * (amplitude.unsqueeze(-2) * active).unsqueeze(-1)
        with torch.autocast(device.type, enabled=False) if device.type != "meta" else nullcontext():
            signal = operator(channels)
        received = signal + math.sqrt(self.noise_variance) * noise.to(dtype).to(device)
        return Draw(received, channels, active.expand(shape), gain, self.noise_variance)

    def _operator(self, pilots: Any, batch_size: int | None) -> tuple[Pilots, int]:
        operator = as_pilots(pilots, normalize=False, field=self.field)
        if operator.shape != (self.pilot_length, self.devices):
            raise ValueError(
                f"pilots must have shape {(self.pilot_length, self.devices)}, got {operator.shape}"
            )
        each = operator.batch_shape
        batch_size = math.prod(each) if batch_size is None else batch_size
        check_count("batch_size", batch_size)
        if each not in ((), (1,), (batch_size,)):
            raise ValueError(
                f"pilots must be one matrix, or one for each of {batch_size} sequences, got {each} of them"
            )
        return operator, int(batch_size)

    def _draw_fading(self, shape: tuple[int, ...], dtype: torch.dtype, generator: torch.Generator) -> Tensor:
        if self.fading_file is not None:
            return draw_recorded(self.fading_file, self.fading_name, shape, dtype, generator)
        doppler = None
        if self.speed_kmh is not None:
            doppler = self.speed_kmh / _LIGHT_KMH * self.carrier_hz * self.block_spacing_s
        motion = Motion(self.time_correlation, doppler, round(self.still_share * self.devices))
        return draw_fading(shape, dtype, self.rician_factor, self.antenna_correlation, motion, generator)


def _read(source: Any) -> dict[str, Any]:
    if not (values := read_preset("scenarios", source)):
        raise ValueError(f"{source} is empty; set some fields, or write `preset: paper-mmse-m2`")
    if "fading_file" in values:
        values["fading_file"] = beside(find_preset("scenarios", source), values["fading_file"])
    return values


def _plain(value: Any) -> Any:
    """NumPy's scalars and paths as the values that a file can hold."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value
