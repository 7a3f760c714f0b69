"""The controller alone, stepped from a user's own loop."""

import json
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, SystemSource
from jaxirl._base import random
from jaxirl._base.errors import InputError
from jaxirl._base.types import Array, PathLike
from jaxirl._files import results
from jaxirl._files.earlier import controller_arrays, rules_of
from jaxirl._laws.public import Law
from jaxirl._loop import naming
from jaxirl._loop.protocol import Policy
from jaxirl._scenario.editions import RULES


@jax.jit
def start(policy: Policy, seed: Array) -> tuple[Policy, PyTree]:
    policy = policy.sampled()
    return policy, policy.init(random.run_key(seed, 0))


class Controller:
    """The step function of `run`, with its state kept between calls. It compiles when it is made.

    Args:
        scenario: a `Scenario` or a scenario file. Its plant only stands in for a model that is left out.
        plant, model, law, controller: as in `Scenario`.
        settings: any others by short name, as in `Scenario`.

    Attributes:
        dt: the time to leave between calls of `step`, in seconds.
        samples: how many steps it has taken.

    Example:
        >>> pi = jaxirl.Controller(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}, dt=0.1)
        >>> pi.step(measurement=[0.0], reference=[1.0])
        array([2.05])
    """

    def __init__(
        self,
        scenario: ScenarioSource = None,
        *,
        plant: PlantSource | None = None,
        model: SystemSource | None = None,
        law: str | Law | None = None,
        controller: ControllerSource | None = None,
        **settings: Any,
    ) -> None:
        self._scenario = as_scenario(scenario, plant=plant, model=model, law=law, controller=controller, **settings)
        simulation = self._scenario.build()
        wiring = simulation.controller.wiring
        self.dt = float(wiring.dt)
        self.samples = 0
        self._sizes = {"measurement": wiring.model.outputs, "reference": len(wiring.tracked)}
        self._dtype = wiring.dt.dtype
        with jax.enable_x64(True):
            self._policy, state = start(simulation.controller, simulation.seed)
            self._leaves, self._structure = jax.tree.flatten(state)
            self._names = list(naming.leaves(state))

            @jax.default_matmul_precision("highest")
            def step(leaves: list[Array], y: Array, reference: Array, sample: Array) -> tuple[list[Array], Array]:
                state, action = self._policy.step(jax.tree.unflatten(self._structure, leaves), y, reference, sample)
                return jax.tree.leaves(state), action.u

            signals = [np.zeros(size, self._dtype) for size in self._sizes.values()]
            self._step = jax.jit(step, donate_argnums=0).lower(self._leaves, *signals, np.int64(0)).compile()

    def _signal(self, name: str, value: ArrayLike) -> np.ndarray:
        try:
            signal = np.asarray(value, self._dtype).reshape(self._sizes[name])
        except (TypeError, ValueError):
            raise InputError(f"{name} must be {self._sizes[name]} numbers, but is {value!r}.") from None
        if not np.isfinite(signal).all():
            raise InputError(f"{name} must be finite, but is {value!r}. The controller's state is unchanged.")
        return signal

    def step(self, measurement: ArrayLike, reference: ArrayLike) -> np.ndarray:
        """Learn from one sample, and return the input to hold until the next.

        Args:
            measurement: every output of the plant.
            reference: the value wanted of each tracked output.
        """
        y = self._signal("measurement", measurement)
        wanted = self._signal("reference", reference)
        with jax.enable_x64(True):
            self._leaves, u = self._step(self._leaves, y, wanted, np.int64(self.samples))
        self.samples += 1
        return np.array(u)

    @property
    def _state(self) -> PyTree:
        return jax.tree.unflatten(self._structure, self._leaves)

    @property
    def actors(self) -> dict[str, np.ndarray]:
        """Each loop's π now, with μ = πF."""
        with jax.enable_x64(True):
            weights = self._policy.weights(self._state)
        return {name: np.array(actor) for name, (_, actor) in weights.items()}

    def save(self, path: PathLike) -> None:
        """Write the state and the scenario, with its automatic choices, to one .npz file.

        Args:
            path: the file.
        """
        scenario = json.dumps(self._scenario.set(self._scenario.choices).to_dict())
        state = {f"state.{name}": np.array(leaf) for name, leaf in zip(self._names, self._leaves, strict=True)}
        results.write_arrays(Path(path), {"scenario": scenario, "rules": RULES, "samples": self.samples, **state})

    @classmethod
    def load(cls, path: PathLike, scenario: Scenario | None = None) -> Self:
        """A controller that goes on from where a saved one stopped.

        Args:
            path: the file that `save` wrote.
            scenario: the scenario again, if it has Python functions or a custom law.
        """
        arrays = controller_arrays(results.read_own_arrays(Path(path)))
        if "samples" not in arrays or "scenario" not in arrays:
            raise InputError(f"{path}: this is not a saved controller.")
        given = as_scenario(scenario or json.loads(str(arrays["scenario"])))
        controller = cls(given._under_rules(rules_of(arrays)))
        stored = [arrays.get(f"state.{name}") for name in controller._names]
        for name, leaf, like in zip(controller._names, stored, controller._leaves, strict=True):
            if leaf is None or (leaf.shape, leaf.dtype) != (like.shape, like.dtype):
                raise InputError(f"{path}: its {name} does not fit this scenario. Load it with the one that saved it.")
        controller._leaves = stored
        controller.samples = int(arrays["samples"])
        return controller
