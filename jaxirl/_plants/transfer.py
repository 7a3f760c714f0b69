"""State-space matrices from transfer functions. `xp` is NumPy for design and `jax.numpy` in a run."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np

from jaxirl._base.expressions import Formula
from jaxirl._base.types import Array

Matrices = tuple[Array, Array, Array, Array]


def blocks(rows: Sequence[Sequence[Array]], xp: ModuleType) -> Array:
    return xp.concatenate([xp.concatenate(row, axis=1) for row in rows])


def companion(num: Array, den: Array, speed: float, xp: ModuleType) -> Matrices:
    """Coefficients come highest power first. Measuring s in units of `speed` keeps the entries of one size."""
    n = len(den) - 1
    powers = speed ** -np.arange(n + 1.0)
    a = den / den[0] * powers
    b = xp.concatenate([np.zeros(n + 1 - len(num)), num]) / den[0] * powers
    A = xp.concatenate([-a[None, 1:], np.eye(n)[:-1]]) if n else np.zeros((0, 0))
    return speed * A, speed * np.eye(n, 1), (b[1:] - b[0] * a[1:])[None], b[:1, None]


def _multiplied(first: Array, second: Array, xp: ModuleType) -> Array:
    """The product of two polynomials, in plain arithmetic that the engine can compile."""
    return sum(xp.pad(first[i] * second, (i, len(first) - 1 - i)) for i in range(len(first)))


def _state_scales(num: Array, den: Array, xp: ModuleType) -> Array:
    """The factor that takes each state of `companion` to a derivative of the output, as that would be with no zeros."""
    lowest = num[0]
    for coefficient in num[1:]:
        lowest = xp.where(coefficient != 0, coefficient, lowest)
    return lowest / den[0] * np.ones(len(den) - 1)


def in_series(first: Matrices, second: Matrices, xp: ModuleType) -> Matrices:
    """`first` drives `second`, whose states lead."""
    A, B, C, D = second
    E, F, G, H = first
    whole = blocks([[A, B @ G], [np.zeros((len(E), len(A))), E]], xp)
    return whole, blocks([[B @ H], [F]], xp), blocks([[C, D @ G]], xp), D @ H


def side_by_side(systems: Sequence[Matrices], xp: ModuleType) -> Matrices:
    def diagonal(parts: Sequence[Array]) -> Array:
        rows = [
            [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(parts)] for i, a in enumerate(parts)
        ]
        return blocks(rows, xp)

    A, B, C, D = map(diagonal, zip(*systems, strict=True))
    return A, B, C, D


def _wired(entries: Sequence[Matrices], shape: tuple[int, int], per_entry: bool, xp: ModuleType) -> Matrices:
    """Entries come row by row. With `per_entry` each keeps an input of its own, for its own dead time."""
    p, m = shape
    A, B, C, D = side_by_side(entries, xp)
    feed = np.eye(p * m) if per_entry else np.tile(np.eye(m), (p, 1))
    collect = np.kron(np.eye(p), np.ones(m))
    return A, B @ feed, collect @ C, collect @ D @ feed


@dataclasses.dataclass(frozen=True)
class Factor:
    """τs + 1, s²/ω² + 2ζs/ω + 1, or fixed coefficients. A sampled one is a polynomial in z − 1.

    Attributes:
        prefix: of its parameters' names, which is "zero_" in a numerator.
        index: its place in those parameters.
    """

    order: int
    prefix: str = ""
    index: int = 0
    fixed: tuple[float, ...] = ()

    def coefficients(self, values: Mapping[str, Array], dt: float | None, xp: ModuleType) -> Array:
        if self.fixed:
            return np.array(self.fixed)

        def value(name: str) -> Array:
            return values[self.prefix + name].reshape(-1)[self.index]

        if self.order == 1:
            lag = value("time_constant")
            return xp.stack([lag if dt is None else -1 / xp.expm1(-dt / lag), 1.0])
        frequency = value("frequency")
        damping = value("damping")
        if dt is None:
            return xp.stack([frequency**-2, 2 * damping / frequency, 1.0])
        loss = -xp.expm1(-damping * frequency * dt)
        half = frequency * dt / 2 * xp.sqrt(abs(1 - damping**2) + 1e-30)
        turn = 4 * (1 - loss) * xp.where(abs(damping) < 1, xp.sin(half) ** 2, -(xp.sinh(half) ** 2))
        return xp.stack([1.0, 2 * loss + turn, loss**2 + turn]) / (loss**2 + turn)


@dataclasses.dataclass(frozen=True)
class Stage:
    zeros: tuple[Factor, ...]
    poles: tuple[Factor, ...]
    speed: float


@dataclasses.dataclass(frozen=True)
class Factored:
    """A transfer matrix whose entries are a gain times a chain of sections of first and second order."""

    shape: tuple[int, int]
    chains: tuple[tuple[Stage, ...], ...]
    dt: float | None
    per_entry: bool = False

    def _polynomials(self, section: Stage, values: Mapping[str, Array], xp: ModuleType) -> tuple[Array, Array]:
        def product(factors: Sequence[Factor]) -> Array:
            parts = [factor.coefficients(values, self.dt, xp) for factor in factors]
            return functools.reduce(functools.partial(_multiplied, xp=xp), parts) if parts else np.ones(1)

        return product(section.zeros), product(section.poles)

    def state_scales(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        """The states times these are physical signals, which cannot jump when a value changes."""
        sections = [section for chain in self.chains for section in reversed(chain)]
        return xp.concatenate([np.zeros(0), *(_state_scales(*self._polynomials(x, values, xp), xp) for x in sections)])

    def __call__(self, values: Mapping[str, Array], xp: ModuleType) -> Matrices:
        entries = []
        for place, chain in enumerate(self.chains):
            entry = companion(values["gain"].reshape(-1)[place : place + 1], np.ones(1), 1.0, xp)
            for section in chain:
                entry = in_series(entry, companion(*self._polynomials(section, values, xp), section.speed, xp), xp)
            entries.append(entry)
        A, B, C, D = _wired(entries, self.shape, self.per_entry, xp)
        return A if self.dt is None else A + np.eye(len(A)), B, C, D


@dataclasses.dataclass(frozen=True)
class Ratios:
    """A transfer matrix whose coefficients are arithmetic on parameters. Each entry is (num, den, speed)."""

    shape: tuple[int, int]
    entries: tuple[tuple[Formula, Formula, float], ...]
    discrete: bool
    per_entry: bool = False

    def state_scales(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        """The states times these are physical signals, which cannot jump when a value changes."""
        scales = []
        for num, den, _ in self.entries:
            coefficients = num(values, xp)
            if self.discrete:  # A steady state is at z = 1.
                coefficients = xp.cumsum(coefficients)
            scales.append(_state_scales(coefficients, den(values, xp), xp))
        return xp.concatenate(scales)

    def __call__(self, values: Mapping[str, Array], xp: ModuleType) -> Matrices:
        entries = [companion(num(values, xp), den(values, xp), speed, xp) for num, den, speed in self.entries]
        return _wired(entries, self.shape, self.per_entry, xp)
