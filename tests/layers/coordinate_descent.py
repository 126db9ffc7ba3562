"""Covariance fitting by coordinate descent, in NumPy and double precision. It shares no code with the layer.

It minimises M·(log det C + tr(C⁻¹·Y·Yᴴ/M)) − Σ log-odds·x/γ over 0 ≤ x ≤ γ, and is told σ².
"""

import numpy as np
from scipy.special import expit, logit


class Fit:
    """One block's powers."""

    def __init__(self, pilots, received, gain, noise_variance):
        self.pilots, self.gain = pilots.astype(complex), gain.astype(float) / noise_variance
        self.received = received.astype(complex) / np.sqrt(noise_variance)
        self.antennas, self.powers = received.shape[1], np.zeros(len(gain))

    def inverse(self):
        return np.linalg.inv((self.pilots * self.powers) @ self.pilots.conj().T + np.eye(len(self.pilots)))

    def sweep(self, log_odds, rng):
        inverse, sample = self.inverse(), self.received @ self.received.conj().T / self.antennas
        pull = np.broadcast_to(log_odds, self.gain.shape) / (self.antennas * self.gain)
        for n in rng.permutation(len(self.gain)):
            solved = inverse @ self.pilots[:, n]
            q, r = np.vdot(self.pilots[:, n], solved).real, np.vdot(solved, sample @ solved).real
            alone = max(1 - self.powers[n] * q, 1e-12)
            best = self.powers[n] + (r - q + pull[n] * alone**2) / q**2
            if change := min(max(best, 0), self.gain[n]) - self.powers[n]:
                inverse -= np.outer(solved, solved.conj() * (change / (1 + change * q)))
                self.powers[n] += change

    def evidence(self):
        """The log-likelihood ratio of x = γ to x = 0, with the other devices' powers held."""
        solved = self.inverse() @ self.pilots
        q = (self.pilots.conj() * solved).sum(0).real
        r = (abs(self.received.conj().T @ solved) ** 2).mean(0)
        alone = np.maximum(1 - self.powers * q, 1e-12)
        q, r = q / alone, r / alone**2
        return self.antennas * (self.gain * r / (1 + self.gain * q) - np.log1p(self.gain * q))


def scores(scenario, pilots, draw, side_information, sweeps=15):
    """Posterior log-odds (B, J, N) under "filter" or "smooth"."""
    rng, rate, stay = np.random.default_rng(0), scenario.activity_rate, scenario.persistence
    wake = rate * (1 - stay) / (1 - rate)

    def predict(log_odds):
        return logit(wake + (stay - wake) * expit(log_odds))

    def predictions(evidence):
        odds = [np.full(len(evidence[0]), logit(rate))]
        for seen in evidence[:-1]:
            odds.append(predict(odds[-1] + seen))
        return np.array(odds)

    def filtered(fits):
        found, odds = [], logit(rate)
        for fit in fits:
            for _ in range(sweeps):
                fit.sweep(odds, rng)
            found.append(odds + fit.evidence())
            odds = predict(found[-1])
        return found

    def smoothed(fits):
        odds = np.full(len(fits), logit(rate))
        for _ in range(sweeps):
            for fit, prior in zip(fits, odds, strict=True):
                fit.sweep(prior, rng)
            evidence = np.array([fit.evidence() for fit in fits])
            # The chain is reversible, so the later blocks predict as the earlier ones do.
            odds = predictions(evidence) + predictions(evidence[::-1])[::-1] - logit(rate)
        return odds + evidence

    run = {"filter": filtered, "smooth": smoothed}[side_information]
    return np.array(
        [
            run([Fit(pilots.numpy(), block, gain, draw.noise_variance) for block in sequence])
            for sequence, gain in zip(draw.received.numpy(), draw.path_gain.numpy(), strict=True)
        ]
    )
