"""For every key under every law, a changed value must change the simulation, or be refused, or be named in a note."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxirl
from jaxirl._assembly.schema import SCHEMA
from jaxirl._scenario.schema import PidSettings

LOOPS = ("observer", "closed_loop", "model_following")


class Sluggish(jaxirl.Law):
    rate: float = 0.1

    def update(self, weights, memory, transition):
        z = transition.regressor(weights.actor)
        theta = weights.theta - self.rate * z * (jnp.sum(weights.theta * z) - transition.cost) / (1 + jnp.sum(z * z))
        return jaxirl.Weights(theta, weights.actor * (1 - 1e-3 * self.rate)), memory


BASE = {
    "plant": {"A": [[-1.0, 0.5], [0.0, -2.0]], "B": [[0.2], [2.0]], "C": [[1.0, 0.0]]},
    "model": {"B": [[0.3], [1.0]]},
    "simulation": {"dt": 0.1, "duration": 30.0},
    "imperfections": {"sensor_noise": 0.001},
}
LAWS = {name: {"law": name} for name in ("projection", "robust-projection", "guarded", "least-squares", "frozen")}
# Outside its dead zone, and with a closed loop that moves, so that every protection has something to act on.
LAWS["robust-projection"] |= {"noise": 1e-6, "closed_loop_action": "own"}
LAWS |= {name: {"law": name} for name in ("lqg", "pid", "mrac")}
LAWS |= {"custom": {"law": Sluggish()}, "own": {"controller": {"kp": 1.0, "ki": 1.0}}}

_SYSTEM = {
    "A": [[-1.3, 0.5], [0.0, -2.0]], "B": [[0.2], [1.7]], "C": [[1.0, 0.1]], "D": [[0.1]], "num": [1.0],
    "den": [1.0, 2.0],
    "dt": 0.1, "file": "absent.json", "x0": [0.3, 0.1], "dead_time": 0.25, "parameters": {"k": 2.0}, "function": "f",
}  # fmt: skip
_LOOP = {
    "Q": 3.0, "R": 0.7, "sigma_critic": 0.9, "sigma_actor": 0.9, "alpha_critic": 0.3, "alpha_actor": 0.3,
    "initial": "random", "actor": [[0.1, -0.2]], "critic": np.eye(3).tolist(), "features": "errors", "window": 6,
    "past_actions": 2, "probing": 0.05, "probing_kind": "sines", "probing_frequencies": [0.3, 1.1], "probing_time": 3.0,
    "probing_floor": 0.3, "period": 40, "forgetting": 0.9, "ridge": 0.01, "caution": 3.0, "min_excitation": 0.999,
    "dead_zone": 10.0, "leakage": 0.1, "critic_bound": 1e-9, "actor_bound": 1e-6, "parameters": {"rate": 0.5},
}  # fmt: skip
_VALUES = {
    "plant": _SYSTEM | {
        "example": "pendulum", "operating_state": [0.1, 0.1], "operating_input": [0.1], "operating_output": [0.1],
        "solver": "dopri5", "rtol": 1e-3, "atol": 1e-3, "solver_steps": 8,
    },
    "model": _SYSTEM | {"noise_input": [[1.0, 0.0], [0.5, 2.0]]},
    "controller": _SYSTEM | {
        "kp": 0.4, "ki": 0.4, "kd": 0.1, "derivative_filter": 0.3, "anti_windup": False, "drives": [1], "method": "zoh",
        "dt": 0.2, "ti": 2.0, "td": 0.1, "setpoint_weight": 0.5, "derivative_weight": 0.5, "K": [[1.0]], "kr": 1.0,
        "reads": "outputs and reference",
    },
    "controller.inner": dict.fromkeys(PidSettings.model_fields, 0.5) | {"measures": 0},
    "": {
        "disturbances": [{"amplitude": 0.5}], "cases": [{"name": "other"}],
    },
    "reference": {
        "kind": "ramp", "amplitude": 2.0, "offset": 0.5, "start": 2.0, "frequency": 0.3, "file": "absent.csv",
        "time_column": 1, "columns": [2], "decimal": ",", "time_unit": "ms", "date_order": "day-first", "sheet": 1,
        "time": [0, 1], "values": [0, 2],
    },
    "simulation": {
        "dt": 0.05, "duration": 20.0, "tracked_outputs": [1], "seed": 5, "threshold": 0.2, "divergence_limit": 10.0,
        "dtype": "float32",
    },
    "learning": _LOOP | {
        "defaults": "paper", "scaling": False, "bandwidth": 0.4, "input_scale": 7.0, "output_scale": 7.0,
        "state_scale": [7.0, 0.1], "observer_action": "other", "closed_loop_action": "own",
        "model_following_action": "other", "tolerance": 1e3, "patience": 3, "lqg_noise_ratio": 1.0, "mrac_rate": 0.05,
        "alarm": 0.01, "evidence": 1e6,
    },
    **{f"learning.{loop}": _LOOP for loop in LOOPS},
    "imperfections": {
        "sensor_noise": 0.002, "process_noise": 0.01, "sensor_delay": 0.15, "input_delay": 0.15,
        "sensor_resolution": 0.01,
        "input_resolution": 0.05, "saturation": 1.0, "input_min": 2.0, "input_max": 1.0, "rate_limit": 0.2, "load": 0.5,
        "load_time": 5.0, "input_gain": 1.2, "added_delay": 0.15,
    },
    "change": {"time": 4.0, "factors": {"B": 0.5}},
    "uncertainty": {
        "spread": 0.05, "distribution": "normal", "sampling": "sobol", "parameters": {"B": {"relative": 0.4}},
        "initial_state": 0.3, "initial_weights": 0.2, "plants": [{"B": [[0.1], [1.0]]}],
    },
    "uncertainty.unmodelled": {"low": 0.3, "crossover": 5.0, "high": 3.0},
    "uncertainty.correlation": {"between": ["A[0,0]", "B[1,0]"], "coefficients": 0.5, "of": "factors"},
    "requirements": {
        "tolerance": 0.1, "overshoot": 5.0, "settling_time": 5.0, "peak_input": 3.0, "stable": True, "rise_time": 2.0,
        "peak_error": 1.0, "recovery_time": 3.0, "within": {"x[1]": [-1, 1]}, "gain_margin": 2.0, "phase_margin": 45.0,
        "delay_margin": 0.1, "peak_sensitivity": 2.0, "share": 0.9, "confidence": 0.9, "disk_margin": 0.5,
        "margins_at": "inputs",
    },
}  # fmt: skip
# These only name things, or choose what the walk itself varies.
_LABELS = ("format", "designed_for", "law", "rules", "name", "roots", "inputs", "outputs", "states")
KEYS = [key for key in SCHEMA.keys if key.rpartition(".")[2] not in _LABELS]


def changed_value(key, law):
    section, _, name = key.rpartition(".")
    value = _VALUES[section][name]
    if name == "closed_loop_action" and name in LAWS[law]:
        return "total"
    if value == "other":
        return "own" if law == "least-squares" else "total"
    return value


def _same(first, second):
    (ours, form), (theirs, other_form) = jax.tree.flatten(first), jax.tree.flatten(second)
    return form == other_form and all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))


def _shapes(simulation):
    return jax.tree.structure(simulation), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(simulation)]


def _behaviour(simulation):
    outcome = jaxirl.simulate(simulation, signals=True)
    return dataclasses.replace(outcome, state=None), simulation.requirements


def _drawn(scenario):
    found = jaxirl.study(scenario, runs=4, stability=False, progress=False)
    return found.data.overall_rmse.values, found.to_dict()["notes"]


@functools.cache
def _usual(law):
    scenario = jaxirl.Scenario(BASE, **LAWS[law])
    return scenario, scenario.build(), _behaviour(scenario.build())


def is_ignored(key, law, quick=False):
    """A `quick` walk takes a simulation of another shape for a changed one, which spares compiling it."""
    usual, simulation, behaviour = _usual(law)
    try:
        changed = usual.set({key: changed_value(key, law)})
        if key.startswith("uncertainty."):
            errors, notes = _drawn(changed)
            return not any(key in note for note in notes) and _same(errors, _drawn(usual)[0])
        built = changed.build()
        if any(key in note for note in changed.notes):
            return False
    except jaxirl.InputError:
        return False
    if quick and _shapes(built) != _shapes(simulation):
        return False
    return _same(_behaviour(built), behaviour)
