"""The paper's receiver in plain vectorised NumPy and complex128: what the benchmark is compared with."""

import numpy as np
from numpy.typing import NDArray


def mmse_block(
    pilots: NDArray[np.complex128], received: NDArray[np.complex128], gain: NDArray[np.float64], layers: int
) -> NDArray[np.complex128]:
    """One block (B, L, M) without side information, at the authors' damping. Returns (B, N, M)."""
    (length, devices), (batch, _, antennas) = pilots.shape, received.shape
    conjugate, gain = pilots.conj(), gain[:, None, :]
    signal = residual = np.ascontiguousarray(received.transpose(0, 2, 1))
    estimate = np.zeros((batch, antennas, devices), complex)
    for layer in range(layers):
        pseudo_data = estimate + (residual.reshape(-1, length) @ conjugate).reshape(estimate.shape)
        variance = np.mean(abs(residual) ** 2, axis=(1, 2), keepdims=True)
        energy = (pseudo_data.real**2 + pseudo_data.imag**2).sum(1, keepdims=True)
        wiener = gain / (gain + variance)
        odds = np.log(0.1 / 0.9) + wiener / variance * energy - antennas * np.log1p(gain / variance)
        active = 1 / (1 + np.exp(-odds.clip(-40, 40)))
        shrinkage = wiener * active
        divergence = (shrinkage * (1 + (1 - active) * wiener / variance * energy / antennas)).sum(
            2, keepdims=True
        )
        damping = 0.05 * (layer > 0)
        estimate = (1 - damping) * shrinkage * pseudo_data + damping * estimate
        projected = (estimate.reshape(-1, devices) @ pilots.T).reshape(signal.shape)
        residual = signal - projected + residual * divergence / length
    return estimate.transpose(0, 2, 1)
