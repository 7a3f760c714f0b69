"""Random loops with the structure that real ones have, and their margins at every point by python-control.

A dense random loop has no decoupler, no equal axes, no cascade and no exact zero. Each check returns its complaints,
and uses only the public API. scripts/search.py runs the same checks on thousands of loops.
"""

import dataclasses
import functools
import itertools
import warnings

import control
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxirl

STEPS = 600
KEYS = ("gain_margin", "phase_margin", "delay_margin", "peak_sensitivity", "disk_margin")
# How the one delay of a loop is shared among the places where it can be written.
PLACES = (
    {},
    {"plant.dead_time": 1},
    {"imperfections.input_delay": 1},
    {"imperfections.sensor_delay": 1},
    {"imperfections.added_delay": 0.3, "imperfections.sensor_delay": 0.3, "imperfections.input_delay": 0.4},
)


@dataclasses.dataclass(frozen=True)
class Loop:
    """A plant, and a controller as it is written and as matrices from −y to u."""

    plant: tuple
    written: dict
    controller: tuple
    tracked: int
    dt: float = 0.05
    delay: float = 0.0
    place: int = 0

    def scenario(self, **requirements):
        data = {
            "plant": dict(zip("ABC", self.plant, strict=True)),
            "controller": self.written,
            "simulation": {"dt": self.dt, "duration": STEPS * self.dt, "tracked_outputs": list(range(self.tracked))},
            "uncertainty": {"spread": 0},
            "requirements": requirements,
        }
        return jaxirl.Scenario(data).set({key: share * self.delay for key, share in PLACES[self.place].items()})


def _pi_matrices(kp, ki):
    """For gains that are matrices."""
    return np.zeros((ki.shape[1],) * 2), np.eye(ki.shape[1]), ki, kp


def decoupler(generator):
    """The loop gain is diagonal but for rounding, and the channels have very different units."""
    inputs, outputs = 10 ** generator.uniform(-3, 3, (2, 2))
    gains = (generator.normal(size=(2, 2)) + np.eye(2)) * outputs[:, None] / inputs
    lag = generator.uniform(0.5, 3)
    inverse = generator.uniform(0.5, 4) * np.linalg.inv(gains)
    controller = _pi_matrices(lag * inverse, inverse)
    return Loop((-np.eye(2) / lag, gains / lag, np.eye(2)), dict(zip("ABCD", controller, strict=True)), controller, 2)


def equal_axes(generator):
    """Two axes with the same poles, which a gyroscopic term couples in half of the loops."""
    spin = generator.choice([0, generator.uniform(0.2, 3)])
    A = np.kron(np.eye(2), [[-0.3, 1], [0, -4]]) + np.kron([[0, spin], [-spin, 0]], np.diag([1, 0]))
    kp, ki = generator.uniform(0.5, 4), generator.uniform(0.1, 2)
    plant = A, np.kron(np.eye(2), [[0], [4]]), np.kron(np.eye(2), [[1, 0]])
    return Loop(plant, {"kp": kp, "ki": ki}, _pi_matrices(kp * np.eye(2), ki * np.eye(2)), 2)


def cascade(generator):
    fast, slow, slower = generator.uniform(3, 8), generator.uniform(0.3, 1), generator.uniform(0.5, 2)
    plant = np.array([[-fast, 0, 0], [slow, -slow, 0], [0, slower, -slower]]), fast * np.eye(3, 1), np.eye(3)[[2, 0]]
    kp, ki, inner_p, inner_i = generator.uniform([0.5, 0.1, 0.3, 1], [6, 1.5, 1.5, 5])
    written = {"kp": kp, "ki": ki, "inner": {"measures": 1, "kp": inner_p, "ki": inner_i}}
    matrices = [[0, 0], [ki, 0]], [[1, 0], [kp, 1]], [[inner_p * ki, inner_i]], [[inner_p * kp, inner_p]]
    return Loop(plant, written, tuple(map(np.array, matrices)), 1)


def exact_zeros(generator):
    """Three loops. Each disturbs the next, and in half of the loops the last disturbs the first."""
    rates = generator.uniform(0.5, 3, 3)
    B = np.eye(3) + np.diag(generator.normal(size=2), -1)
    B[0, 2] = generator.choice([0, generator.uniform(-0.8, 0.8)])
    kp, ki = generator.uniform(0.3, 2, (2, 3))
    plant = -np.diag(rates), rates[:, None] * B, np.eye(3)
    return Loop(plant, {"kp": kp, "ki": ki}, _pi_matrices(np.diag(kp), np.diag(ki)), 3)


def state_feedback(generator):
    """Three measurements of a plant that has an unstable pole, an integrator or a light resonance."""
    frequency = generator.uniform(1, 4)
    A = np.array([[generator.choice([-0.5, 0, 0.3]), 1, 0], [0, 0, frequency], [0, -frequency, -0.02 * frequency]])
    B = np.array([[0], [0], [frequency]])
    augmented = np.block([[A, np.zeros((3, 1))], [np.eye(1, 4)]])
    gain = control.lqr(augmented, np.vstack([B, 0]), np.eye(4), generator.uniform(1, 20))[0]
    matrices = np.zeros((1, 1)), np.eye(1, 3), gain[:, 3:], gain[:, :3]
    return Loop((A, B, np.eye(3)), {"K": gain[:, :3], "ki": gain[:, 3:]}, matrices, 1)


STRUCTURES = (decoupler, equal_axes, cascade, exact_zeros, state_feedback)


def structured_loop(seed):
    generator = np.random.default_rng([seed, 5])
    loop = STRUCTURES[seed % len(STRUCTURES)](generator)
    place = seed // len(STRUCTURES) % len(PLACES)
    # These delays share one compiled program.
    return dataclasses.replace(loop, place=place, delay=loop.dt * generator.uniform(0.1, 2.6) if place else 0.0)


def open_loop(loop):
    """The sampled plant and controller side by side, from and to every input and then every measurement.

    Unit negative feedback closes it.
    """
    A, B, C = loop.plant
    m = B.shape[1]
    whole, fraction = divmod(loop.delay / loop.dt, 1)
    held, late = (control.c2d(control.ss(A, B, C, 0), loop.dt * share) for share in (1, 1 - fraction))
    with_last = np.block([[held.A, held.B - late.B], [np.zeros((m, len(A) + m))]]), np.vstack([late.B, np.eye(m)])
    plant = control.ss(*with_last, np.pad(C, ((0, 0), (0, m))), 0, loop.dt)
    plant = plant * control.append(*[control.ss(control.tf(1, [1] + [0] * int(whole), loop.dt))] * m)
    controller = control.c2d(control.ss(*loop.controller), loop.dt, "tustin")
    both = control.append(-plant, controller)
    order = np.r_[len(C) : len(C) + m, : len(C)]
    return control.ss(both.A, both.B, both.C[order], both.D[order], loop.dt), m


def closed_with(system, factors):
    """The closed loop's A, with a factor, which may be complex, at each point."""
    F = np.eye(system.ninputs) * factors
    return system.A - system.B @ np.linalg.solve(np.eye(len(F)) + F @ system.D, F @ system.C)


def radius(system, factors=1):
    return np.abs(np.linalg.eigvals(closed_with(system, factors))).max()


def _mu(M):
    """The largest spectral radius under any phases of the channels, which is μ."""
    turns = np.array([(0, *x) for x in itertools.product(np.arange(0, 6.28, 0.5), repeat=M.shape[-1] - 1)])

    def spectral_radius(M, turns):
        return np.abs(np.linalg.eigvals(M * np.exp(1j * turns))).max(axis=-1)

    if M.shape[-1] == 1:
        return np.abs(M).max()
    # A bound from the sizes of the entries rules most frequencies out.
    bounds = spectral_radius(np.abs(M), 0)
    M = M[bounds >= 0.999 * spectral_radius(M, 0).max()]
    coarse = spectral_radius(M[:, None], turns[None, :, None])
    best = np.argsort(-coarse.max(axis=1))[:4]
    polished = [
        scipy.optimize.minimize(
            lambda x, i=i: -spectral_radius(M[i], x), turns[coarse[i].argmax()], method="Nelder-Mead"
        )
        for i in best
    ]
    return max(-each.fun for each in polished)


def _at_one_point(system, point, frequencies, S):
    L = control.frd(1 / S[:, point, point] - 1, frequencies, smooth=True)
    with warnings.catch_warnings(action="ignore"):
        gains, phases, _, _, crossovers, _ = control.stability_margins(L, returnall=True)
    # python-control leaves out the crossings at zero frequency and at the Nyquist frequency.
    ends = [-1 / x.real for x in 1 / S[[0, -1], point, point] - 1 if abs(x.imag) < 0.01 * abs(x)]
    factors = np.array([x for x in (*gains, *ends) if 1e-3 < x < 1e4])
    lags = np.radians(phases) % (2 * np.pi)
    return {
        "gain": [factors[factors < 1].max(initial=0), factors[factors > 1].min(initial=np.inf)],
        "phase": np.abs((phases + 180) % 360 - 180).min(initial=np.inf),
        "delay": (lags / crossovers).min(initial=np.inf),
        "disk": 1 / np.abs(S[:, point, point] - 0.5).max(),
    }


@functools.lru_cache(maxsize=64)
def true_margins(seed):
    """At each point, and as the requirements measure them; or None if the loop is not clearly stable."""
    loop = structured_loop(seed)
    system, m = open_loop(loop)
    if radius(system) > 1 - 1e-4:
        return None
    # (I + L)⁻¹. `control.feedback` takes a large gain in D for a singular matrix.
    inverse = np.eye(system.ninputs) - system.D
    closed = control.ss(
        system.A - system.B @ inverse @ system.C, system.B @ inverse, -inverse @ system.C, inverse, loop.dt
    )
    # python-control interpolates L, so it needs points near the poles of the loop with each one point open too.
    opened = [closed_with(system, np.arange(system.ninputs) != point) for point in range(system.ninputs)]
    poles = np.concatenate([closed.poles(), *map(np.linalg.eigvals, opened)])
    near = np.abs(np.angle(poles))[:, None] + (1 - np.abs(poles))[:, None] * np.linspace(-4, 4, 41)
    angles = np.unique(
        np.r_[np.geomspace(1e-6, np.pi, 900), near[np.abs(poles) > 0.9].ravel()].clip(1e-6, np.pi).round(9)
    )
    S = np.moveaxis(closed(np.exp(1j * angles), squeeze=False), -1, 0)
    points = [_at_one_point(system, point, angles / loop.dt, S) for point in range(system.ninputs)]
    sides = S[:, :m, :m], S[:, m:, m:]
    each = np.abs(np.diagonal(S, axis1=1, axis2=2)).max()
    with np.errstate(divide="ignore"):
        gain = min(min(x["gain"][1], 1 / np.float64(x["gain"][0])) for x in points)
    worst = {
        "gain_margin": gain,
        "phase_margin": min(x["phase"] for x in points),
        "delay_margin": min(x["delay"] for x in points),
        "peak_sensitivity": max(np.linalg.norm(sides[0], 2, axis=(1, 2)).max(), each),
        "disk_margin": 1 / max(_mu(side - np.eye(side.shape[1]) / 2) for side in sides),
    }
    return points, worst


def limits(worst, share):
    """Limits of which the loop has 1/share: it clearly meets them at 0.8, and misses each by a fifth at 1.25."""
    found = {key: value * share for key, value in worst.items()} | {
        "peak_sensitivity": worst["peak_sensitivity"] / share
    }
    ranges = {"gain_margin": (1, 100), "phase_margin": (0, 180), "peak_sensitivity": (1, np.inf), "disk_margin": (0, 2)}
    return {key: x for key, x in found.items() if ranges.get(key, (0, np.inf))[0] < x < ranges.get(key, (0, np.inf))[1]}


# Every loop states them all, so that loops of one structure share a compiled program.
EASY = {"gain_margin": 1.0001, "phase_margin": 0.01, "delay_margin": 1e-6, "peak_sensitivity": 1e9, "disk_margin": 1e-9}


def _differs(found, expected):
    """A margin that is past all use may be given as none."""
    found, expected = (np.clip(np.array(x, float), 1e-3, 1e3) for x in (found, expected))
    return not np.allclose(np.nan_to_num(found, nan=1e3), expected, rtol=0.01)


def margins_at_every_point(seed):
    """They agree with python-control, limits that are clearly met pass, and those that are missed do not."""
    loop = structured_loop(seed)
    if (truth := true_margins(seed)) is None:
        is_unstable = radius(open_loop(loop)[0]) > 1 + 1e-6
        return ["an unstable loop passes"] if is_unstable and jaxirl.run(loop.scenario(**EASY)).meets else []
    points, worst = truth
    run = jaxirl.run(loop.scenario(**EASY | limits(worst, 0.8))).to_dict()
    if not run["meets"]:
        return [f"{'undecided' if run['undecided'] else 'fails'} though it clearly meets: {run['requirements']}"]
    complaints = [
        f"{name} at {found['name']} is {found[name]}, not {value}"
        for found, expected in zip(run["margins"]["points"], points, strict=True)
        for name, value in expected.items()
        if _differs(found[name], value)
    ]
    values = {key: each["value"] for key, each in run["requirements"].items()}
    complaints += [f"{key} is {values[key]}, not {x}" for key, x in worst.items() if _differs(values[key], x)]
    missed = limits(worst, 1.25)
    tighter = jaxirl.run(loop.scenario(**EASY | missed)).to_dict()["requirements"]
    return complaints + [f"{key} is not missed" for key in missed if tighter[key]["met"] is not False]


class Slower:
    """A proportional controller that acts at every so many samples, by a count, a clock or a token that goes round."""

    def __init__(self, kp, every, timer):
        self.kp = kp
        self.every = every
        self.timer = timer

    def init(self, key):
        return {"count": jnp.zeros((), int), "clock": 0.0, "token": jnp.eye(self.every)[0], "u": jnp.zeros(1)}

    def step(self, state, y, r, dt):
        is_due = {
            "count": state["count"] % self.every == 0,
            "clock": (state["clock"] + dt / 2) % (self.every * dt) < dt,
            "token": state["token"][0] > 0.5,
        }[self.timer]
        u = jnp.where(is_due, self.kp * (r - y), state["u"])
        after = {"count": state["count"] + 1, "clock": state["clock"] + dt, "token": jnp.roll(state["token"], 1)}
        return after | {"u": u}, u


def slower_rates(seed):
    """On 1/s, a gain k that is held for T has a gain margin of 2/(kT). A limit a quarter above that must not pass."""
    generator = np.random.default_rng([seed, 6])
    every = (4, 7)[seed // 3 % 2]
    kp = generator.uniform(0.2, 1.8) / (every * 0.02)
    controller = Slower(kp, every, ("count", "clock", "token")[seed % 3])
    required = {"gain_margin": 2.5 / (kp * every * 0.02), "duration": 0.02 * generator.choice([504, 505])}
    run = jaxirl.run(plant=([1], [1, 0]), controller=controller, dt=0.02, **required)
    return [f"passes with {run.margins}"] if run.meets else []


def _timed(seed):
    """A scenario with one load, and limits in time that it is likely to miss some of."""
    generator = np.random.default_rng([seed, 7])
    loop = structured_loop(seed)
    load = {"amplitude": generator.uniform(0.3, 1), "start": generator.choice([0, 3.0, 8.0])}
    required = {"peak_error": generator.uniform(0.02, 0.4), "recovery_time": generator.uniform(1, 8)}
    required |= {"peak_input": generator.uniform(0.3, 3), "phase_margin": generator.uniform(30, 70)}
    return loop.scenario(**required).set(disturbances=[load], amplitude=generator.choice([0.0, 0.2])), load, required


def _passed(scenario):
    return {key for key, each in jaxirl.run(scenario).to_dict()["requirements"].items() if each["met"]}


def more_never_helps(seed):
    """A further disturbance, or a tighter limit, never turns a requirement that is not met into one that is."""
    scenario, load, required = _timed(seed)
    generator = np.random.default_rng([seed, 8])
    # One of size zero keeps the compiled program. The real one is too small to cancel anything.
    further = {"start": generator.uniform(1, 25), "enters": generator.choice(["input", "output"]).item()}
    usual = _passed(scenario.set(disturbances=[load, further | {"amplitude": 0.0}]))
    disturbed = scenario.set(disturbances=[load, further | {"amplitude": 1e-9}])
    tighter = {f"requirements.{key}": x * (1.2 if key == "phase_margin" else 0.8) for key, x in required.items()}
    complaints = [f"{key} is met only with a further disturbance" for key in _passed(disturbed) - usual]
    complaints += [f"{key} is met only with a tighter limit" for key in _passed(disturbed.set(tighter)) - usual]
    impossible = dict.fromkeys(required, 1e-9) | {"phase_margin": 179.9}
    return complaints + [f"{key} is met with no room at all" for key in _passed(disturbed.set(impossible))]
