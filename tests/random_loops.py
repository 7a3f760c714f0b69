"""Random loops, and what python-control says of them. Each check returns its complaints, and uses only the public API.

scripts/search.py runs the same checks on thousands of loops.
"""

import dataclasses
import json
import tempfile
from pathlib import Path

import control
import numpy as np
import scipy.linalg

import jaxirl

STEPS, PARTS = 400, 68
WEIGHT, UPSETS = 0.6, {"input": 0.3, "output": -0.5}
# In samples. The dead times within one of these ranges share a compiled program.
DELAYS = ((0, 0), (0.25, 2.5), (54, 57))


@dataclasses.dataclass(frozen=True)
class Loop:
    """A plant with four states under a PI controller for each output."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    dead_time: np.ndarray
    kp: np.ndarray
    ki: np.ndarray
    dt: float

    @property
    def inputs(self):
        return len(self.kp)

    def data(self, **plant):
        plant = {"A": self.A, "B": self.B, "C": self.C} | plant
        if self.dead_time.any():
            plant["dead_time"] = self.dead_time
        timing = {"dt": self.dt, "duration": STEPS * self.dt, "tracked_outputs": list(range(self.inputs))}
        return {
            "plant": plant,
            "controller": {"kp": self.kp, "ki": self.ki},
            "simulation": timing,
            "requirements": {"stable": True},
        }

    def disturbed(self, start, **plant):
        """In the standard form with a set-point weight, and with a load and an offset of the outputs."""
        data = self.data(**plant)
        data["controller"] = {"kp": self.kp, "ti": self.kp / self.ki, "setpoint_weight": WEIGHT}
        data["disturbances"] = [{"enters": x, "amplitude": size, "start": start} for x, size in UPSETS.items()]
        data["requirements"] |= dict.fromkeys(("rise_time", "peak_error", "recovery_time", "peak_sensitivity"), 1e6)
        data["requirements"] |= {"within": {"y[0]": [-1e6, np.inf]}}
        return data


def _modes(generator, fastest):
    """Two blocks of two states, at speeds near 1: lags, a light mode, an integrator or an unstable pole."""
    slow = {"lag": -generator.uniform(0.3, 1), "integrator": 0.0, "unstable": generator.uniform(0.02, 0.2)}
    first = np.array([[slow[generator.choice(list(slow))], 1], [0, -generator.uniform(1, 5)]])
    frequency, damping = np.exp(generator.uniform(0.7, np.log(fastest))), 10 ** generator.uniform(-3, -0.2)
    return first, np.array([[0, frequency], [-frequency, -2 * damping * frequency]])


def random_loop(seed, fastest=30.0, inputs=None, delays=None):
    generator = np.random.default_rng(seed)
    inputs = inputs or (1, 1, 2)[seed % 3]
    first, second = _modes(generator, fastest)
    A = scipy.linalg.block_diag(first, second)
    A[0, 2] = generator.uniform(0.5, 2)  # The resonance drives the slow mode.
    B = np.array([[0, 0], [generator.uniform(0, 2), 1], [0, 0], [second[0, 1], 0]])[:, :inputs]
    C = np.array([[1, 0, generator.uniform(-0.05, 0.05), 0], [generator.uniform(-0.1, 0.1), 1, 0, 0]])[:inputs]
    dt = generator.uniform(0.03, 0.15)
    # Quarters of a sample, which the oracle's finer grid holds exactly.
    samples = np.round(4 * generator.uniform(*(delays or DELAYS[seed // 3 % 3]), inputs)) / 4
    kp = 10 ** generator.uniform(-1, 0.4, inputs) / (1 + samples * dt)
    ki = kp * 10 ** generator.uniform(-1.5, 0, inputs) / (1 + samples * dt)
    return Loop(A, B, C, samples * dt, kp, ki, dt)


def _held(loop, seconds):
    sampled = control.c2d(control.ss(loop.A, loop.B, loop.C, 0), seconds)
    return sampled.A, sampled.B


def loop_gain(loop):
    """From the plant's input round to the controller's output, for negative feedback."""
    dt, (A, B) = loop.dt, _held(loop, loop.dt)
    whole, quarters = np.divmod(np.round(4 * loop.dead_time / dt).astype(int), 4)
    late = np.column_stack([_held(loop, dt * (1 - each / 4))[1][:, i] for i, each in enumerate(quarters)])
    m = loop.inputs
    with_last = np.block([[A, B - late], [np.zeros((m, 4 + m))]]), np.vstack([late, np.eye(m)])
    plant = control.ss(*with_last, np.pad(loop.C, ((0, 0), (0, m))), 0, dt)
    lines = control.append(*(control.ss(control.tf(1, [1] + [0] * samples, dt)) for samples in whole))
    pis = [control.c2d(control.tf([kp, ki], [1, 0]), dt, "tustin") for kp, ki in zip(loop.kp, loop.ki, strict=True)]
    return control.append(*map(control.ss, pis)) * plant * lines


def _radius(gain, factors):
    return np.abs(np.linalg.eigvals(gain.A - (gain.B * factors) @ gain.C)).max()


def _margin_complaints(gain, margins):
    """Just inside a margin every input keeps the loop stable, and just outside it one does not."""
    (low, high), phase, complaints = margins["gain"], margins["phase"], []
    edges = {"lowest gain": low and (low * 1.01, low / 1.01), "highest gain": high and (high / 1.01, high * 1.01)}
    if phase and phase < 175:
        edges["phase"] = np.exp(-1j * np.radians(phase) * np.array([0.98, 1.02]))
    for name, factors in edges.items():
        if factors is None or not np.any(factors) or (name != "phase" and abs(np.log(factors[0] * factors[1])) < 0.03):
            continue
        inside, outside = (max(_radius(gain, 1 + (f - 1) * row) for row in np.eye(gain.ninputs)) for f in factors)
        if not inside <= 1 + 1e-9 or not outside > 1:
            complaints.append(f"{name}: radius {inside} inside and {outside} outside {margins}")
    return complaints


def step_response(loop, x0, reference, weight=1.0, upset=np.inf):
    """The times and outputs on a grid that is far finer than the samples."""
    (A, B), columns = _held(loop, loop.dt / 4), np.arange(loop.inputs)
    lags = np.round(4 * loop.dead_time / loop.dt).astype(int)
    u, states, arriving = np.zeros((4 * STEPS + lags.max(), loop.inputs)), [x0], []
    integral = 0
    for quarter in range(4 * STEPS):
        if quarter % 4 == 0:
            is_upset = quarter >= 4 * upset
            error = reference - loop.C @ states[-1] - is_upset * UPSETS["output"]
            u[quarter : quarter + 4] = (
                loop.kp * (error + (weight - 1) * reference) + integral + loop.ki * loop.dt / 2 * error
            )
            u[quarter : quarter + 4] += is_upset * UPSETS["input"]
            integral = integral + loop.ki * loop.dt * error
        arriving.append(u[quarter - lags, columns])  # Before the start, that is a zero from the end.
        states.append(A @ states[-1] + B @ arriving[-1])
    (A, B), x, y = _held(loop, loop.dt / PARTS), np.array(states[:-1]), []
    for _ in range(PARTS // 4):
        y.append(x @ loop.C.T)
        x = x @ A.T + arriving @ B.T
    y = np.stack(y, axis=1).reshape(-1, loop.inputs)
    y[np.arange(len(y)) >= PARTS * upset] += UPSETS["output"]
    return np.arange(len(y)) * loop.dt / PARTS, y


def _step_complaints(loop, x0, reference, outputs):
    time, y = step_response(loop, x0, reference)
    complaints = []
    for found, moved, size in zip(outputs, (y - y[0]).T, reference - y[0], strict=True):
        overshoot = 100 * max(np.max(moved / size) - 1, 0)
        if abs(found["overshoot"] - overshoot) > 0.02 + 0.005 * overshoot:
            complaints.append(f"overshoot {found['overshoot']} against {overshoot}")
        if np.abs(moved[-PARTS:] / size - 1).max() < 0.019:
            # A peak that only grazes the band may count or not.
            early, late = (
                control.step_info(moved, time, yfinal=size, SettlingTimeThreshold=band)["SettlingTime"]
                for band in (0.0205, 0.0195)
            )
            if not early - loop.dt / 10 <= (found["settling_time"] or np.inf) <= late + loop.dt / 10:
                complaints.append(f"settling time {found['settling_time']} against {early} to {late}")
    return complaints


def against_python_control(seed):
    """Stability, margins and step measures of a sampled loop that starts away from zero."""
    loop, generator = random_loop(seed), np.random.default_rng([seed, 1])
    x0, reference = np.array([generator.normal(), 0, 0, 0]), generator.uniform(3, 6, loop.inputs) * (-1) ** seed
    found = jaxirl.run(loop.data(x0=x0), amplitude=reference).to_dict()
    gain = loop_gain(loop)
    radius = _radius(gain, 1)
    if abs(found["spectral_radius"] - radius) > 1e-9 + 2e-3 * abs(radius - 1):
        return [f"spectral radius {found['spectral_radius']} against {radius}"]
    if abs(radius - 1) < 1e-6:
        return []
    if found["meets"] != (radius < 1):
        return [f"meets is {found['meets']} at a radius of {radius}"]
    if radius > 1:
        return []
    return _margin_complaints(gain, found["margins"]) + _step_complaints(loop, x0, reference, found["outputs"])


def signing_off(seed):
    """The sensitivity, the rise, and the peak of and recovery from a disturbance."""
    loop, upset = random_loop(seed), STEPS // 2
    gain = loop_gain(loop)
    found = jaxirl.run(loop.disturbed(upset * loop.dt)).to_dict()["requirements"]
    if (radius := _radius(gain, 1)) > 1 - 1e-6:
        return ["an unstable loop meets a margin"] if radius > 1 + 1e-6 and found["peak_sensitivity"]["met"] else []
    poles = np.linalg.eigvals(gain.A - gain.B @ gain.C)
    near = np.abs(np.angle(poles))[:, None] + (1 - np.abs(poles))[:, None] * np.linspace(-3, 3, 41)
    angles = np.unique(np.r_[np.geomspace(1e-5, np.pi, 600), near[np.abs(poles) > 0.8].ravel()].clip(1e-5, np.pi))
    L = np.moveaxis(gain(np.exp(1j * angles), squeeze=False), -1, 0)
    expected = {"peak_sensitivity": (1 / np.linalg.svd(np.eye(loop.inputs) + L, compute_uv=False)[:, -1]).max()}
    time, y = step_response(loop, np.zeros(4), np.ones(loop.inputs), WEIGHT, upset)
    error = np.abs(1 - y[upset * PARTS :])
    expected |= {"peak_error": error.max(), "within": y[:, 0].min()}
    if np.all(y[: upset * PARTS].max(axis=0) > 0.91):
        expected["rise_time"] = max(time[np.argmax(x >= 0.9)] - time[np.argmax(x >= 0.1)] for x in y.T)
    complaints = [
        f"{name} {found[name]['value']} against {value}"
        for name, value in expected.items()
        if not np.isclose(found[name]["value"], value, 5e-3, loop.dt / 30 if name == "rise_time" else 1e-4)
    ]
    # A peak that only grazes the band may count or not.
    early, late = (time[np.flatnonzero((error > band * error.max(axis=0)).any(axis=1))[-1]] for band in (0.051, 0.049))
    recovery = min(found["recovery_time"]["value"] or np.inf, upset * loop.dt)
    if not early - loop.dt / 10 <= recovery <= late + loop.dt / 10:
        complaints.append(f"recovery time {recovery} against {early} to {late}")
    return complaints


def _random_controller(form, generator):
    """Its settings, and its transfer functions from the two outputs and the reference."""
    a, b, c, d = 10 ** generator.uniform(-1.3, 0, 4)
    s = control.tf("s")
    if form == "cascade":
        outer, inner = a + b / s / 10, c + d / s
        settings = {"kp": a, "ki": b / 10, "inner": {"measures": 1, "kp": c, "ki": d}}
        return settings, [-inner * outer, -inner, inner * outer]
    if form == "feedback":
        return {"K": [[a, b]], "kr": c, "ki": d / 5}, [-a - d / 5 / s, -b + 0 * s, c + d / 5 / s]
    settings = {"A": [[-a]], "B": [[-b, -c, b]], "C": [[1]], "D": [[-d, 0, 0]], "reads": "outputs and reference"}
    return settings, [-b / (s + a) - d, -c / (s + a), b / (s + a)]


def _random_disturbance(kind, generator, dt):
    """Its settings, and its value as a function of time. It changes its course only at samples."""
    start = dt * generator.integers(50, 150)
    settings = {"kind": kind, "amplitude": 0.2, "start": start}
    if kind == "table":
        time, values = 20 * dt * np.arange(5), np.r_[0, generator.normal(size=4)]
        return settings | {"time": time, "values": values}, lambda t: 0.2 * np.interp(t - start, time, values)
    if kind == "ramp":
        return settings, lambda t: 0.2 * (t - start).clip(0)
    frequency = generator.uniform(0.005, 0.08) / dt
    return settings | {"frequency": frequency}, lambda t: 0.2 * np.sin(2 * np.pi * frequency * (t - start).clip(0))


def forms_and_disturbances(seed):
    """Each form of controller on two outputs, under each shape of disturbance at each place."""
    loop, generator = random_loop(seed, inputs=2, delays=(0, 0)), np.random.default_rng([seed, 4])
    dt, entering = loop.dt, generator.normal(size=(4, 1))
    controller, paths = _random_controller(("cascade", "feedback", "linear")[seed % 3], generator)
    disturbance, value = _random_disturbance(("sine", "ramp", "table")[(seed + seed // 3) % 3], generator, dt)
    place = (seed + seed // 9) % 3
    data = loop.data(B=loop.B[:, :1]) | {"controller": controller}
    data["disturbances"] = [disturbance | {"enters": ("input", "output", entering)[place]}]
    found = jaxirl.run(data, tracked_outputs=[0]).data.y.values

    plant = control.c2d(control.ss(loop.A, np.hstack([loop.B[:, :1], entering]), loop.C, 0), dt)
    paths = [control.ss(control.c2d(each, dt, "tustin")) for each in paths]
    states, x, expected = [np.zeros(each.nstates) for each in paths], np.zeros(4), []
    for time in dt * np.arange(STEPS):
        held = value(time + dt / 2)
        expected.append(loop.C @ x + (place == 1) * value(time))
        seen = [*expected[-1], 1.0]
        u = sum(each.output(time, z, [v])[0] for each, z, v in zip(paths, states, seen, strict=True))
        states = [each.dynamics(time, z, [v]) for each, z, v in zip(paths, states, seen, strict=True)]
        x = plant.dynamics(time, x, [u + (place == 0) * held, (place == 2) * held])
    sizes = np.maximum.accumulate(np.abs(expected).max(axis=1)) + 1
    difference = (np.abs(found - expected).max(axis=1) / sizes)[sizes < 1e3].max()
    return [] if difference < 1e-6 else [f"the outputs differ by {difference} under {controller} and {disturbance}"]


def against_the_continuous_loop(seed):
    """With no sample time given, a loop passes if it is stable in continuous time, and only then."""
    generator = np.random.default_rng([seed, 2])
    frequency, kp = np.exp(generator.uniform(np.log(20), np.log(400))), generator.uniform(0.5, 3)
    # The fast mode turns unstable at kp = 2ζω. Every other loop has less damping than that.
    damping = kp / (2 * frequency) * 10 ** ((-1) ** seed * generator.uniform(0.1, 0.5))
    plant = control.tf(1, [1, 1]) * control.tf(frequency**2, [1, 2 * damping * frequency, frequency**2])
    growth = control.feedback(plant * control.tf([kp, kp], [1, 0])).poles().real.max()
    found = jaxirl.run({"controller": {"kp": kp, "ki": kp}, "requirements": {"stable": True}}, plant=plant)
    return [] if found.meets == (growth < 0) else [f"meets is {found.meets} with a pole at {growth}"]


def _facts(result, seconds=1.0):
    """What no change of units or of form may alter."""
    found = result.to_dict()
    facts = {"meets": found["meets"], "radius": found["spectral_radius"]}
    if found["meets"]:
        margins = found["margins"]
        facts |= {name: found[name] for name in ("tracks", "overshoot")}
        facts |= {"gain": margins["gain"][1], "phase": margins["phase"]}
        facts["settling"] = found["settling_time"] and found["settling_time"] / seconds
    return facts


def _differences(change, found, expected):
    def same(a, b):
        return a == b if a is None or b is None else np.isclose(a, b, rtol=1e-3, atol=1e-6)

    return [
        f"{change}: {x} is {found.get(x)}, not {value}"
        for x, value in expected.items()
        if not same(found.get(x), value)
    ]


def changes_that_must_not_matter(seed):
    """Units of time and of signals, an offset, the form of the plant, a file, a study, and a sweep."""
    loop, generator = random_loop(seed, inputs=1), np.random.default_rng([seed, 3])
    seconds, y, u = 10 ** generator.uniform(-4, 4, 3)
    x = 10 ** generator.uniform(-3, 3, 4)
    expected = _facts(jaxirl.run(loop.data()))

    slower = Loop(
        loop.A / seconds,
        loop.B / seconds,
        loop.C,
        loop.dead_time * seconds,
        loop.kp,
        loop.ki / seconds,
        loop.dt * seconds,
    )
    complaints = _differences("units of time", _facts(jaxirl.run(slower.data()), seconds), expected)
    matrices = loop.A * x[:, None] / x, loop.B * x[:, None] / u, loop.C * y / x
    scaled = Loop(*matrices, loop.dead_time, loop.kp * u / y, loop.ki * u / y, loop.dt)
    complaints += _differences("units of signals", _facts(jaxirl.run(scaled.data(), amplitude=y)), expected)

    if loop.A[0, 0] == 0:  # An integrator rests at any level.
        raised = jaxirl.run(loop.data(x0=[350, 0, 0, 0]), amplitude=351)
        complaints += _differences("an offset", _facts(raised), expected)

    transfer = control.tf(control.ss(loop.A, loop.B, loop.C, 0))
    num = np.where(np.abs(transfer.num[0][0]) > 1e-10 * np.abs(transfer.num[0][0]).max(), transfer.num[0][0], 0)
    data = loop.data(num=num, den=transfer.den[0][0])
    data["plant"] = {key: value for key, value in data["plant"].items() if key not in "ABC"}
    complaints += _differences("a transfer function", _facts(jaxirl.run(data)), expected)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "pi.json"
        path.write_text(json.dumps({"Kp": loop.kp[0], "Ti": loop.kp[0] / loop.ki[0]}))
        complaints += _differences("a file", _facts(jaxirl.run(loop.data(), controller=path)), expected)

    options = {"runs": 24, "transients": True, "progress": False}
    alone, beside = (jaxirl.study(loop.data(), sweep={"spread": x}, **options) for x in ([0.01], [0.0, 0.01]))
    if alone.to_dict()["cells"][0] != beside.to_dict()["cells"][1]:
        complaints.append("a cell changes when another is swept beside it")
    nominal = beside.data.isel(spread=0, run=0)
    studied = {
        "meets": nominal.meets.item(),
        "radius": nominal.spectral_radius.item(),
        "overshoot": nominal.overshoot.item(),
    }
    return complaints + _differences("a study", studied, {x: expected[x] for x in studied if x in expected})
