"""The error of a fit as an autoregression, and what such noise does to the fitted numbers."""

import math

import numpy as np
import scipy
import scipy.linalg
import scipy.special

LEVEL = 0.95
NORMAL_QUANTILE = float(scipy.special.ndtri((1 + LEVEL) / 2))
_MOST_ORDER = 12
_ROWS_FOR_AN_ORDER = 15
# The logs of noise alone that are simulated, and how often they correct the autoregression.
_TRIALS = 120
_CORRECTIONS = 4
# The form was chosen from the same data, which simulating one form does not show. It adds about this much scatter.
_FOR_THE_CHOICE = 1.2
# Noise is taken to be forgotten within about so many lengths of the log, since nothing slower can be seen.
_LONGEST_MEMORY = 2


def burg(errors: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: the reflection coefficients, and the variance that is left at each order from 0."""
    forward = backward = errors
    variances = [np.mean(errors**2, axis=-1) + np.finfo(float).tiny]
    reflections = np.zeros((*errors.shape[:-1], order))
    for k in range(order):
        forward = forward[..., 1:]
        backward = backward[..., :-1]
        power = np.vecdot(forward, forward) + np.vecdot(backward, backward) + np.finfo(float).tiny
        reflections[..., k] = np.clip(2 * np.vecdot(forward, backward) / power, -1 + 1e-9, 1 - 1e-9)
        each = reflections[..., k, None]
        forward, backward = forward - each * backward, backward - each * forward
        variances.append(variances[-1] * (1 - reflections[..., k] ** 2))
    return reflections, np.stack(variances, axis=-1)


def polynomial(reflections: np.ndarray) -> np.ndarray:
    """The filter that whitens the noise."""
    coefficients = np.ones(1)
    for each in reflections:
        coefficients = np.r_[coefficients, 0] - each * np.r_[0, coefficients[::-1]]
    return coefficients


def most_order(rows: int) -> int:
    return min(_MOST_ORDER, rows // _ROWS_FOR_AN_ORDER)


def order_of(errors: np.ndarray) -> int:
    """By Hannan and Quinn's criterion, and at least 1."""
    rows = len(errors)
    variances = burg(errors, most_order(rows))[1]
    return max(int(np.argmin(rows * np.log(variances) + 2 * math.log(math.log(rows)) * np.arange(len(variances)))), 1)


def whitened(errors: np.ndarray, signals: np.ndarray, order: int) -> np.ndarray:
    """Some signals through the filter that whitens these errors. The first rows get the shorter filters that fit."""
    reflections, variances = burg(errors, order)
    whitened = scipy.signal.lfilter(polynomial(reflections), 1, signals, axis=0)
    for k in range(order):
        whitened[k] = polynomial(reflections[:k]) @ signals[k::-1] * np.sqrt(variances[-1] / variances[k])
    return whitened


def _autocovariance(reflections: np.ndarray, variance: float, lags: int) -> np.ndarray:
    autocovariance = [variance]
    for k, each in enumerate(reflections):
        autocovariance.append(each * variance - polynomial(reflections[:k])[1:] @ autocovariance[:0:-1])
        variance *= 1 - each**2
    whitening = polynomial(reflections)
    start = scipy.signal.lfiltic([1], whitening, autocovariance[:0:-1])
    return np.r_[
        autocovariance, scipy.signal.lfilter([1], whitening, np.zeros(lags - len(autocovariance)), zi=start)[0]
    ]


def covariance_of(jacobian: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Of the fitted numbers, widened until 1.96 standard deviations cover the truth in 95% of simulated logs.

    A fit absorbs the slowest part of the noise, so its errors look whiter than the noise is. The autoregression is
    therefore corrected until simulated noise, less what a fit would absorb, looks as the errors do.
    """
    rows = len(errors)
    order = order_of(errors)
    sizes = np.linalg.norm(jacobian, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    basis, singular, turn = np.linalg.svd(jacobian / sizes, full_matrices=False)
    influence = turn.T / np.maximum(singular, 1e-9) @ basis.T / sizes[:, None]
    seen, variances = burg(errors, order)
    shocks = np.random.default_rng(0).normal(size=(_TRIALS, 4 * rows))
    most = np.arctanh(1 - 1 / (_LONGEST_MEMORY * rows))
    angles = np.arctanh(seen)
    for _ in range(_CORRECTIONS):
        reflections = np.tanh(angles.clip(-most, most))
        noise = scipy.signal.lfilter([1], polynomial(reflections), shocks)[:, -rows:]
        fitted, left = burg(noise - noise @ basis @ basis.T, order)
        angles = angles.clip(-most, most) + np.arctanh(seen) - np.median(np.arctanh(fitted), axis=0)
    length = scipy.fft.next_fast_len(2 * rows)
    spectra = scipy.fft.rfft(influence, length)
    overlaps = scipy.fft.irfft(np.abs(spectra) ** 2, length)[:, :rows] * np.r_[1, np.full(rows - 1, 2)]

    def deviations(reflections: np.ndarray, variance: float) -> np.ndarray:
        return np.sqrt(np.abs(overlaps @ _autocovariance(reflections, variance, rows)))

    # Each simulated log gives an error of each number, over the deviation that its own errors would suggest.
    ratios = np.abs(noise @ influence.T) / [deviations(*each) for each in zip(fitted, left[:, 0], strict=True)]
    widths = np.quantile(ratios, LEVEL, axis=0) / NORMAL_QUANTILE * deviations(seen, variances[0])
    covariance = influence @ scipy.linalg.matmul_toeplitz(_autocovariance(reflections, 1.0, rows), influence.T)
    scale = _FOR_THE_CHOICE * widths / np.sqrt(np.abs(np.diag(covariance)) + np.finfo(float).tiny)
    return covariance * np.outer(scale, scale)
