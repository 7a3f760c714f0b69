"""How a designed start fares on the desired model with the declared delay, noise and limits."""

import dataclasses
import math

import numpy as np
import scipy.linalg

from jaxirl._base.numerics import pick
from jaxirl._design import margins
from jaxirl._design.margins import LoopMargins
from jaxirl._design.system import System
from jaxirl._learning.features import Features
from jaxirl._systems.imperfections import Limits

_LONGEST_LINE, _PADE_ORDER = 40, 6


@dataclasses.dataclass(frozen=True)
class Declared:
    """Attributes:
    delay: round the loop through each input, in seconds.
    noise: the standard deviation of each sensor's noise and quantisation.
    process: how each source of white process noise, of unit intensity, enters the desired model's dx/dt.
    load: a step at each input, from `load_time` on.
    """

    delay: np.ndarray
    noise: np.ndarray
    limits: Limits = Limits()
    process: np.ndarray | None = None
    load: np.ndarray | None = None
    load_time: float = 0.0

    @property
    def anything(self) -> bool:
        return bool(self.delay.any() or self.noise.any() or self.limits.active)


@dataclasses.dataclass(frozen=True)
class Assessment:
    """Each number but the margins is a share of what is available, so that 1 is just enough.

    Attributes:
        noise: the larger of the error that noise causes, and the input that it uses up.
        size, rate: the most that a step asks of an actuator's range and rate.
        steady: what holding the step asks of its range.
        settling: the time that a step takes, in seconds.
        gusts: what answering the process noise asks of the actuator.
    """

    margins: LoopMargins
    noise: float = math.inf
    size: float = math.inf
    rate: float = math.inf
    steady: float = 0.0
    settling: float = math.inf
    gusts: float = 0.0


def _delay_line(samples: float) -> tuple[np.ndarray, ...]:
    """(A, B, C, D) of one input's delay: as the loop applies it, or if long, Padé's approximation."""
    if samples <= _LONGEST_LINE:
        taps = math.ceil(samples)
        weights = np.maximum(1 - np.abs(np.arange(taps + 1) - samples), 0)
        return np.eye(taps, k=-1), np.eye(taps, 1), weights[None, 1:], weights[None, :1]
    import scipy.signal

    n, orders = _PADE_ORDER, np.arange(_PADE_ORDER + 1)
    below = np.array([math.comb(n, k) / math.perm(2 * n, k) for k in range(n + 1)])
    unit_delay = scipy.signal.tf2ss((below * (-1.0) ** orders)[::-1], below[::-1])
    return scipy.signal.cont2discrete(unit_delay, 1 / samples, "bilinear")[:4]


def delayed(system: System, delay: np.ndarray) -> System:
    """A sampled system without feedthrough, behind a delay at each input."""
    assert system.dt is not None
    lines = zip(*(_delay_line(seconds / system.dt) for seconds in delay), strict=True)
    A, B, C, D = (scipy.linalg.block_diag(*parts) for parts in lines)
    whole = np.block([[system.A, system.B @ C], [np.zeros((len(A), len(system.A))), A]])
    return System(whole, np.vstack([system.B @ D, B]), np.pad(system.C, ((0, 0), (0, len(A)))), system.D, system.dt)


def _closed(
    model: System, plant: System, tracked: tuple[int, ...], loops: dict[str, tuple[Features, np.ndarray]]
) -> System:
    """The three loops under fixed actors, from [load; sensor noise; reference] to [u; tracked outputs]."""
    (p, m), gain = plant.D.shape, loops["closed_loop"][1]
    sizes = [
        len(plant.A),
        len(model.A),
        p,
        p,
        *(loops[name][0].size for name in ("observer", "model_following")),
        *[m] * 4,
    ]
    given, n = [m, p, len(tracked)], sum(sizes)
    basis = np.split(np.eye(n + sum(given)), np.cumsum(sizes + given)[:-1])
    x, state, last_y, last_miss, observed, followed, mu_observer, mu_following, u_observer, u_following = basis[:-3]
    load, noise, reference = basis[-3:]

    def act(name: str, features: np.ndarray, action: np.ndarray, error: np.ndarray, change: np.ndarray) -> tuple:
        layout, actor = loops[name]
        features = layout.advance(features, action, change if layout.levels else error)
        if layout.levels:
            features[: layout.levels] = pick(error, tracked) if len(error) > layout.levels else error
        return features, actor @ features

    y = plant.C @ x + noise
    miss = y - model.C @ state
    observed, mu_observer = act("observer", observed, mu_observer, miss, miss - last_miss)
    followed, mu_following = act("model_following", followed, mu_following, reference - pick(y, tracked), last_y - y)
    u_observer, u_following = u_observer + mu_observer, u_following + mu_following
    u = gain @ state[: gain.shape[1]] + u_following
    moved = [plant.A @ x + plant.B @ (u + load), model.A @ state + model.B @ (u + u_observer), y, miss]
    step = np.vstack([*moved, observed, followed, mu_observer, mu_following, u_observer, u_following])
    seen = np.vstack([u, pick(plant.C @ x, tracked)])
    return System(step[:, :n], step[:, n:], seen[:, :n], seen[:, n:], plant.dt)


def _gusts(declared: Declared, states: int, dt: float) -> np.ndarray:
    """What each source of process noise adds to a loop's state in a sample. The plant's states come first."""
    if declared.process is None:
        return np.zeros((states, 0))
    return np.pad(declared.process * math.sqrt(dt), ((0, states - len(declared.process)), (0, 0)))


def _variances(loop: System, kicks: np.ndarray, samples: int) -> np.ndarray:
    """Of each output, once white noise has entered the state through `kicks` for at least so many samples."""
    covariance, power = kicks @ kicks.T, loop.A
    for _ in range(samples.bit_length()):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    return np.abs(np.sum(loop.C @ covariance * loop.C, axis=1))


def final_errors(
    model: System,
    tracked: tuple[int, ...],
    loops: dict[str, tuple[Features, np.ndarray]],
    declared: Declared,
    reference: np.ndarray,
    scored: np.ndarray,
) -> np.ndarray:
    """The RMS error of each tracked output over the `scored` samples, that a run on the sampled model is to expect."""
    assert model.dt is not None
    dt, (p, m), model = model.dt, model.D.shape, model.without_feedthrough()
    loop = _closed(model, delayed(model, declared.delay), tracked, loops)
    given = np.hstack([np.zeros((len(reference), m + p)), reference])
    if declared.load is not None:
        given[np.arange(len(given)) * dt >= declared.load_time, :m] = declared.load
    state, y = np.zeros(len(loop.A)), np.empty_like(reference)
    for k, pushed in enumerate(given @ loop.B.T):
        y[k] = loop.C[m:] @ state
        state = loop.A @ state + pushed
    kicks = np.hstack([loop.B[:, m : m + p] * declared.noise, _gusts(declared, len(loop.A), dt)])
    squares = np.mean((reference - y)[scored] ** 2, axis=0) + _variances(loop, kicks, len(reference) // 2)[m:]
    return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)


def assess(
    model: System,
    tracked: tuple[int, ...],
    loops: dict[str, tuple[Features, np.ndarray]],
    declared: Declared,
    step: np.ndarray,
    allowed: np.ndarray,
    samples: int,
) -> Assessment:
    """`model` is sampled, `step` is the size of the reference, and `allowed` the error that each output may keep."""
    assert model.dt is not None
    dt, (p, m), model = model.dt, model.D.shape, model.without_feedthrough()
    loop = _closed(model, delayed(model, declared.delay), tracked, loops)
    found = margins.loop_margins(System(loop.A, loop.B[:, :m], loop.C[:m], loop.D[:m, :m], dt))
    if not found.disk:
        return Assessment(found)

    state, signals = np.zeros(len(loop.A)), np.empty((samples, len(loop.C)))
    pushed, through = loop.B[:, m + p :] @ step, loop.D[:, m + p :] @ step
    kicks, variance = loop.B[:, m : m + p] * declared.noise, loop.D[:, m : m + p] ** 2 @ declared.noise**2
    for k in range(samples):
        signals[k], state = loop.C @ state + through, loop.A @ state + pushed
        variance, kicks = variance + np.sum((loop.C @ kicks) ** 2, axis=1), loop.A @ kicks
    u, jitter = signals[:, :m], np.sqrt(variance)
    outside = np.flatnonzero(np.any(np.abs(signals[:, m:] - step) > 0.02 * np.abs(step), axis=1))

    limits, unlimited = declared.limits, np.full(m, np.inf)
    above, below = (
        unlimited if limits.upper is None else limits.upper,
        unlimited if limits.lower is None else -limits.lower,
    )
    # An actuator that rests at one end of its range cannot be helped there by a slower loop.
    room = np.where(u > 0, np.where(above > 0, above, np.inf), np.where(below > 0, below, np.inf))
    reach = unlimited if limits.rate is None else limits.rate * dt
    # The inputs must also have room to answer the process noise, as far as two standard deviations.
    answering = 2 * np.sqrt(_variances(loop, _gusts(declared, len(loop.A), dt), samples)[:m])
    return Assessment(
        found,
        float(max(np.max(jitter[m:] / allowed), np.max(jitter[:m] / np.minimum(room[-1], reach)))),
        float(np.max(np.abs(u) / room)),
        float(np.max(np.abs(np.diff(u, axis=0, prepend=0)) / reach)),
        float(np.max(np.abs(u[-1]) / room[-1])),
        math.inf if outside[-1] > 0.75 * samples else float(outside[-1] + 1) * dt,
        float(np.max(answering / np.minimum(np.maximum(room[-1] - np.abs(u[-1]), 0.1 * room[-1]), 2 * reach))),
    )
