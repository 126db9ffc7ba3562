"""Tracking against exact Gaussian inference, where the support is known."""

import numpy as np
import pytest
import torch

from torch_siamp import SIAMP, Iterate, MarkovActivity, MMSEDenoiser, Prior, Scenario
from torch_siamp.evaluation import pooled_nmse_db
from torch_siamp.layers import Reading
from torch_siamp.side_information import ChannelSmoother, ChannelTracker

BLOCKS, NOISE = 9, 1e-3
RHO, GAIN = np.array([0.0, 0.5, 0.9, 0.99, 1.0, 0.95]), np.array([1.0, 3.0, 0.5, 2.0, 1.0, 4.0])


def kalman(seen, active, rho, gain):
    """The textbook filter for one device: each block's forecast."""
    mean, variance = np.zeros_like(seen[0]), gain
    for value, on in zip(seen, active, strict=True):
        yield mean, variance
        if on:
            share = variance / (variance + NOISE)
            mean, variance = mean + share * (value - mean), (1 - share) * variance
        mean, variance = rho * mean, rho**2 * variance + (1 - rho**2) * gain


def given_the_others(seen, active, rho, gain):
    """What a Kalman smoother gives each block when that one is left out, by conditioning the joint law."""
    index = np.arange(len(seen))
    covariance = gain * rho ** abs(index[:, None] - index)
    for block in index:
        others = active & (index != block)
        weights = np.linalg.solve(
            covariance[others][:, others] + NOISE * np.eye(others.sum()), covariance[others, block]
        )
        yield weights @ seen[others], gain - weights @ covariance[others, block]


@pytest.fixture(params=["complex", "real"])
def reading(request):
    """Pseudo-data so clear, on 24 antennas, that the support is not in doubt; and that support."""
    generator, real = torch.Generator().manual_seed(0), request.param == "real"
    dtype = torch.float64 if real else torch.complex128
    channels, noise = torch.randn(2, BLOCKS, 6, 24, generator=generator, dtype=dtype)
    rho, gain = torch.tensor(RHO)[:, None], torch.tensor(GAIN)
    for block in range(1, BLOCKS):
        channels[block] = rho * channels[block - 1] + (1 - rho**2).sqrt() * channels[block]
    active = torch.rand(BLOCKS, 6, generator=generator) < 0.6
    seen = channels * (active * gain.sqrt())[..., None] + NOISE**0.5 * noise
    iterate = Iterate.start(seen + 1, torch.eye(6, dtype=dtype), field=request.param)
    iterate = iterate.replace(pseudo_data=seen, noise_variance=gain.new_full((BLOCKS,), NOISE))
    return (
        Reading(MMSEDenoiser(), iterate, Prior(gain.new_zeros(1), path_gain=gain)),
        seen.numpy(),
        active.numpy(),
    )


def assert_forecasts(mean, variance, trust, exact, seen, active):
    for device in range(6):
        means, variances = zip(
            *exact(seen[:, device], active[:, device], RHO[device], GAIN[device]), strict=True
        )
        held = trust[:, device].sigmoid().numpy()  # Where it has nothing to go on, it says so by its trust.
        np.testing.assert_allclose(held[:, None] * mean[:, device].numpy(), means, atol=1e-5)
        spread = held * variance[:, device].numpy() + (1 - held) * GAIN[device]
        np.testing.assert_allclose(spread, variances, rtol=1e-4)


def test_the_tracker_is_the_kalman_filter(reading):
    reading, seen, active = reading
    tracker = ChannelTracker(MarkovActivity(0.6, 0.6).double(), correlation=RHO, jump=0)
    state, result, forecasts = tracker.start((6,)), reading.result(), []
    for block in range(BLOCKS):
        prior = tracker.prior(state)
        forecasts.append((prior.mean.expand(6, 24), prior.variance, prior.trust))
        state = tracker.update(state, result.block(block))
    assert_forecasts(*map(torch.stack, zip(*forecasts, strict=True)), kalman, seen, active)


def test_the_smoother_is_the_kalman_smoother(reading):
    reading, seen, active = reading
    smoother = ChannelSmoother(MarkovActivity(0.6, 0.6).double(), correlation=RHO, jump=0)
    prior = smoother.smooth(smoother.start((6,)), reading)
    assert_forecasts(prior.mean, prior.variance, prior.trust, given_the_others, seen, active)


@torch.no_grad()
def test_the_networks_come_close_to_exact_inference_on_the_true_support():
    """The exact receiver keeps the covariance between devices too, and is told the noise and the fading."""
    scenario = Scenario(
        100, 40, blocks=10, activity_rate=0.2, equal_gains=True, snr_db=0, time_correlation=0.999
    )
    pilots = scenario.make_pilots(dtype=torch.complex128)
    draw = scenario.sample(pilots)
    block, device = draw.active[0].nonzero().unbind(1)
    covariance = ((device[:, None] == device) * 0.999 ** (block[:, None] - block).abs()).to(pilots.dtype)
    mixing = ((torch.arange(10)[:, None, None] == block) * pilots[:, device]).flatten(0, 1)
    total = mixing @ covariance @ mixing.mH + draw.noise_variance * torch.eye(400)

    def exact(blocks):
        rows, channels = 40 * blocks, torch.zeros_like(draw.channels[0])
        whitened = torch.linalg.solve(total[:rows, :rows], draw.received[0].flatten(0, 1)[:rows])
        channels[block, device] = covariance @ mixing[:rows].mH @ whitened
        return channels

    def error(kind):
        net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, 25, side_information=kind)
        return pooled_nmse_db(net(draw.received, draw.path_gain).channels, draw.channels)

    filtered = pooled_nmse_db(torch.stack([exact(j + 1)[j] for j in range(10)]), draw.channels[0])
    smoothed = pooled_nmse_db(exact(10), draw.channels[0])
    assert filtered < error("track") < filtered + 1.5 < error("filter")
    assert smoothed < error("track-smooth") < min(smoothed + 1.5, filtered)
