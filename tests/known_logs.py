"""Logs of known plants under coloured noise. scripts/fit_coverage.py fits hundreds of them."""

import numpy as np
import scipy.signal

import jaxirl

ROWS, PARTS = 600, 2
# Each is (num, den, dead time), logged every second.
PLANTS = [([2.0], [20, 1], 6.5), ([-0.5], [120, 26, 1], 10.0)]


def log(num, den, delay, dt, seed, noise, memory):
    """Steps of random size. `noise` is a share of the output's spread, and `memory` its correlation over one row."""
    generator = np.random.default_rng(seed)
    levels = np.r_[0, generator.uniform(0.4, 1, 7) * (-1) ** np.arange(7)]
    u = np.repeat(levels, np.diff([0, *np.arange(40, ROWS, 80) + generator.integers(-15, 15, 7), ROWS]))
    late = np.r_[np.zeros(round(PARTS * delay / dt)), np.repeat(u, PARTS)][: ROWS * PARTS]
    y = scipy.signal.lsim((num, den), late, np.arange(len(late)) * dt / PARTS, interp=False)[1][::PARTS]
    shocks = generator.normal(size=3 * ROWS) * np.sqrt(1 - memory**2)
    coloured = scipy.signal.lfilter([1], [1, -memory], shocks)[-ROWS:]
    return {"time": np.arange(ROWS) * dt, "u": 10 + u, "y": 3 * num[-1] + y + noise * y.std() * coloured}


def coverage(seeds, memory=0.97):
    """For the gain and the dead time: the share of 95% intervals that hold the truth, and their width over the need."""
    errors, widths, covered = [], [], []
    for seed in seeds:
        num, den, delay = PLANTS[seed % len(PLANTS)]
        found = jaxirl.fit(log(num, den, delay, 1.0, seed, 0.1, memory), inputs="u", outputs="y").to_dict()
        truth = np.array([num[0], delay])
        low, high = np.transpose([found["intervals"][name] for name in ("gain", "dead_time")])
        covered.append((low <= truth) & (truth <= high))
        errors.append(np.array([found["gain"], found["dead_time"]]) / truth - 1)
        widths.append((high - low) / abs(truth))
    return np.mean(covered, axis=0), np.mean(widths, axis=0) / (2 * 1.96 * np.sqrt(np.mean(np.square(errors), axis=0)))
