"""One transfer function as its gain, zeros and poles, and as sections that an engineer would name."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxirl._base import limits
from jaxirl._base.errors import InputError
from jaxirl._base.types import Plain
from jaxirl._plants.transfer import Factor, Factored, Stage

SAME_ROOT = 1e-8
# Newton's method doubles the digits of a simple root each time.
_POLISHINGS = 2


@dataclasses.dataclass(frozen=True)
class Entry:
    """gain·∏(s − zero)/∏(s − pole), or the same in z."""

    gain: float
    zeros: np.ndarray
    poles: np.ndarray

    @classmethod
    def of_roots(cls, key: str, gain: Any, zeros: Any, poles: Any) -> Self:
        """Less any zero and pole that cancel."""
        zeros, poles = (np.asarray(roots, complex).reshape(-1) for roots in (zeros, poles))
        limits.require_at_most(f"{key}: the order", len(poles), limits.STATES, "Reduce the model first.")
        if not np.isfinite([gain, *zeros, *poles]).all():
            raise InputError(f"{key}: its gain, zeros and poles must be finite.")
        if not gain:
            return cls(0.0, zeros[:0], poles[:0])
        if len(zeros) > len(poles):
            raise InputError(
                f"{key}: the transfer function is improper, with more zeros ({len(zeros)}) than poles ({len(poles)}). "
                "Add a fast pole for each extra zero."
            )
        if np.imag(gain):
            raise InputError(f"{key}: the gain is complex, and a system must be real.")
        kept_zeros = []
        kept_poles = list(_paired(key, poles))
        for zero in _paired(key, zeros):
            twins = [pole for pole in kept_poles if abs(pole - zero) <= 1e-12 * min(abs(pole), 1e3 * abs(pole - 1))]
            kept_poles.remove(twins[0]) if twins else kept_zeros.append(zero)
        return cls(float(np.real(gain)), np.array(kept_zeros, complex), np.array(kept_poles, complex))

    @classmethod
    def of_polynomials(cls, key: str, num: Any, den: Any, discrete: bool) -> Self:
        if np.iscomplexobj(num) and np.imag(num).any() or np.iscomplexobj(den) and np.imag(den).any():
            raise InputError(f"{key}: its coefficients are complex, and a system must be real.")
        num, den = (np.trim_zeros(np.atleast_1d(np.real(side)).astype(float), "f") for side in (num, den))
        limits.require_at_most(
            f"{key}: the order", max(len(num), len(den)) - 1, limits.STATES, "Reduce the model first."
        )
        if not len(den) or not np.isfinite([*num, *den]).all():
            raise InputError(f"{key}: its coefficients must be finite, and its denominator must not be zero.")
        try:
            with np.errstate(all="ignore"):
                gain = num[0] / den[0] if len(num) else 0
                zeros = _roots(num, discrete)
                poles = _roots(den, discrete)
        except np.linalg.LinAlgError:
            raise InputError(f"{key}: its coefficients differ too much in size. Use other units of time.") from None
        entry = cls.of_roots(key, gain, zeros, poles)
        points = check_points([entry], discrete)
        with np.errstate(all="ignore"):
            top = np.polyval(num, points)
            bottom = np.polyval(den, points)
            blur = sum(np.polyval(abs(side), abs(points)) / abs(value) for side, value in ((num, top), (den, bottom)))
            if np.any(abs(entry.response(points) * bottom / top - 1) > 1e-7 + 1e-13 * blur):
                raise InputError(f"{key}: its roots cannot be found accurately. Give zeros and poles, or A, B and C.")
        return entry

    def response(self, points: np.ndarray) -> np.ndarray:
        above = np.ones((len(points), len(self.poles)), complex)
        above[:, : len(self.zeros)] = points[:, None] - self.zeros
        return self.gain * np.prod(above / (points[:, None] - self.poles), axis=1)

    def delayed(self, seconds: float) -> "Entry":
        """Times Padé's second-order approximation of a dead time."""
        zeros = np.array([3 + 1j * math.sqrt(3), 3 - 1j * math.sqrt(3)]) / seconds
        return Entry(self.gain, np.r_[self.zeros, zeros], np.r_[self.poles, -zeros]) if self.gain else self


def _paired(key: str, roots: np.ndarray) -> np.ndarray:
    roots = np.where(abs(roots.imag) <= 1e-12 * abs(roots), roots.real, roots)
    upper = np.sort_complex(roots[roots.imag > 0])
    lower = roots[roots.imag < 0].conj()
    if len(upper) != len(lower) or any(abs(lower - root).min() > SAME_ROOT * abs(root) for root in upper):
        raise InputError(f"{key}: complex zeros and poles must come in conjugate pairs, since a system must be real.")
    return np.r_[roots[roots.imag == 0], upper, upper.conj()]


def _roots(polynomial: np.ndarray, discrete: bool) -> np.ndarray:
    """Rounding splits a repeated root into a ring, which is put back. Each other root is polished."""
    left = list(np.roots(polynomial).astype(complex))
    roots = []
    while left:
        left.sort(key=lambda root, first=left[0]: abs(root - first))  # type: ignore[misc]
        count = next((k for k in range(min(len(left), 12), 1, -1) if _is_ring(np.array(left[:k]))), 1)
        root = np.mean(left[:count])
        for _ in range(_POLISHINGS if count == 1 else 0):
            step = np.polyval(polynomial, root) / np.polyval(np.polyder(polynomial), root)
            rounding = np.polyval(abs(polynomial), abs(root)) * 1e-14
            root -= step if abs(np.polyval(polynomial, root)) > rounding and abs(step) < 1e-3 * abs(root) else 0
        roots += [1.0 if discrete and abs(root - 1) < 1e-12 else root] * count
        left = left[count:]
    return np.array(roots, complex)


def _is_ring(roots: np.ndarray) -> bool:
    centre = roots.mean()
    return bool(centre and abs(np.poly(roots / centre - 1)[1:]).max() < 1e-14 * 2 ** len(roots))


def check_points(entries: Sequence[Entry], discrete: bool) -> np.ndarray:
    """Values of s or z round every corner frequency, a little off the axis where a resonance is finite."""
    roots = np.concatenate([np.r_[entry.zeros, entry.poles] for entry in entries])
    speeds = abs(roots - 1) if discrete else abs(roots)
    speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
    low = speeds.min() / 30
    high = speeds.max() * 3
    s = np.geomspace(low, high, min(round(3 * math.log10(high / low)), 60)) * (0.0731 + 1j)
    return np.exp(s[abs(s) < 3.1] if low < 3 else 1j * np.ones(1)) if discrete else s


def factorised(entries: Sequence[Entry], shape: tuple[int, int], dt: float | None) -> tuple[Factored, Plain]:
    """The recipe, and its nominal gains, time constants, frequencies and dampings."""
    values: dict[str, list[float]] = collections.defaultdict(list)

    def factors(roots: np.ndarray, prefix: str) -> tuple[list[tuple[Factor, float]], float]:
        """Each with its speed, and what making their constant terms 1 took out."""
        factorisations = []
        removed = 1.0
        for root in sorted(roots[roots.imag >= 0], key=lambda root: abs(root - (dt is not None))):
            shifted = root - (dt is not None)
            order = 1 + (root.imag > 0)
            removed *= abs(shifted) ** 2 if order == 2 else -shifted.real or 1
            if not shifted or (dt is not None and order == 1 and root.real <= 0):
                factorisations.append(
                    (Factor(1, fixed=(-1 / shifted.real, 1.0) if shifted else (1.0, 0.0)), abs(shifted))
                )
                continue
            s = root if dt is None else np.log(root) / dt
            named = {"time_constant": -1 / s.real} if order == 1 else {"frequency": abs(s), "damping": -s.real / abs(s)}
            for name, value in named.items():
                values[prefix + name].append(value)
            factorisations.append((Factor(order, prefix, len(values[prefix + name]) - 1), abs(shifted)))
        return factorisations, removed

    chains = []
    gains = []
    for entry in entries:
        zeros, above = factors(entry.zeros, "zero_")
        poles, below = factors(entry.poles, "")
        chains.append(_sections(zeros, poles))
        gains.append(entry.gain * above / below)
    parameters = {"gain": np.reshape(gains, shape if len(gains) > 1 else ())}
    return Factored(shape, tuple(chains), dt), parameters | {name: np.squeeze(x) for name, x in values.items()}


def _sections(zeros: list[tuple[Factor, float]], poles: list[tuple[Factor, float]]) -> tuple[Stage, ...]:
    """Each zero joins the nearest poles with room for it, so that little has to cancel in a sum."""
    groups: list[tuple[list[Factor], list[Factor], float]] = [([], [pole], speed) for pole, speed in poles]

    def room(group: Any) -> int:
        return sum(factor.order for factor in group[1]) - sum(factor.order for factor in group[0])

    for zero, speed in sorted(zeros, key=lambda item: (-item[0].order, item[1])):
        free = sorted(filter(room, groups), key=lambda group: abs(math.log((group[2] + 1e-100) / (speed + 1e-100))))
        if room(free[0]) < zero.order:
            other = next((group for group in free[1:] if room(group) == 1), None)
            if other is None:
                free = free[1:]
            else:
                free[0][1].extend(other[1])
                groups.remove(other)
        free[0][0].append(zero)
    return tuple(Stage(tuple(above), tuple(below), float(speed or 1)) for above, below, speed in groups[::-1])
