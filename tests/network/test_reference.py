"""The network against the authors' outputs, and against the equations written out plainly."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import gamma, gammaincc, gammainccinv

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, SoftThresholdDenoiser

LITERAL = {"onsager": "matrix", "normalize_pilots": False}


@pytest.mark.parametrize("antennas", [1, 2])
def test_matches_the_authors_vectors(data, antennas):
    stored = np.load(data / f"mmse_m{antennas}.npz")
    net = SIAMP(
        stored["pilots"].astype(complex),
        MMSEDenoiser(),
        MarkovActivity(0.1, 0.55),
        12,
        damping=0.05,
        **LITERAL,
    )
    out = net(stored["received"], path_gain=stored["path_gain"])
    error = np.linalg.norm(stored["channels"] - stored["true_channels"])
    assert np.linalg.norm(out.channels.numpy() - stored["channels"]) < 1e-10 * error
    assert np.linalg.norm(out.pseudo_data.numpy() - stored["pseudo_data"]) < 1e-10 * error
    np.testing.assert_allclose(out.noise_variance, stored["noise_variance"], rtol=1e-10)


@pytest.mark.parametrize("level", [None, 2e-7])
def test_soft_threshold_is_the_papers_equations(problem, level):
    """Equations (6), (7) and (16), with the thresholds of Theorem 2 found by bisection."""
    p = problem(batch=1)
    S, (L, N), M = p.pilots.numpy(), p.pilots.shape, 2
    rate, alpha, beta = 0.1, 0.55, 0.05

    def root(off, on):
        def xi(t):
            return t * gammaincc(M, t * t) - gamma(M + 0.5) / gamma(M) * gammaincc(M + 0.5, t * t)

        return brentq(lambda t: off * xi(t) + on * t, 0, 20, xtol=1e-14)

    out = p.run(SoftThresholdDenoiser(), 6, damping=0, threshold=level, **LITERAL)
    theta = np.full(N, root(1 - rate, rate))
    for j, Y in enumerate(p.received[0].numpy()):
        X, R = np.zeros((N, M), complex), Y
        for _ in range(6):
            U, cut = X + S.conj().T @ R, theta * np.sqrt(np.mean(abs(R) ** 2))
            norm = np.linalg.norm(U, axis=1)
            g, slope = np.maximum(1 - cut / norm, 0), (norm > cut) * cut / (2 * norm**3)
            X = g[:, None] * U
            R = Y - S @ X + R @ (g.sum() * np.eye(M) + U.conj().T @ (slope[:, None] * U)) / L
        variance = np.mean(abs(R) ** 2)
        limit = level or np.sqrt(variance * gammainccinv(M, 0.01))
        active, s = np.linalg.norm(X + S.conj().T @ R, axis=1) > limit, gammaincc(M, limit**2 / variance)
        np.testing.assert_allclose(out.channels[0, j], X, atol=1e-10 * abs(X).max())
        assert np.array_equal(out.active[0, j], active)
        first = root((1 - beta) * (1 - rate) * s + (1 - alpha) * rate, beta * (1 - rate) * s + alpha * rate)
        theta = np.where(active, first, root(1 - beta, beta))


def test_filter_is_dcs_amp_filtering(problem):
    """DCS-AMP's support messages in their own form: π out of a frame, and λ across to the next."""
    p = problem(batch=1, blocks=4, transmit_power_dbm=-5)
    S, (L, N), M, gain = p.pilots.numpy(), p.pilots.shape, 2, p.path_gain[0].numpy()
    stay, wake = 0.55, 0.05
    out = p.run(layers=8, side_information="filter", damping=0, onsager="scalar", normalize_pilots=False)
    across = np.full(N, 0.1)
    for j, Y in enumerate(p.received[0].numpy()):
        X, R = np.zeros((N, M), complex), Y
        for layer in range(9):
            U, c = X + S.conj().T @ R, np.mean(abs(R) ** 2)
            energy, delta = (abs(U) ** 2).sum(1), 1 / c - 1 / (c + gain)
            outgoing = 1 / (1 + (1 + gain / c) ** M * np.exp(-delta * energy))
            on, off = across * outgoing, (1 - across) * (1 - outgoing)
            if layer < 8:
                g = on / (on + off) * gain / (gain + c)
                X = g[:, None] * U
                R = Y - S @ X + R * (g * (1 + off / (on + off) * delta * energy / M)).sum() / L
        np.testing.assert_allclose(out.channels[0, j], X, atol=1e-9 * abs(X).max())
        across = (wake * off + stay * on) / (on + off)
    assert not torch.allclose(out.score, p.run(damping=0, onsager="scalar", normalize_pilots=False).score)
