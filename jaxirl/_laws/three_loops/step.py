"""The observer-based controller of arXiv 2308.09872: three learners round one desired model."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxirl._base import random
from jaxirl._base.numerics import choose, pick
from jaxirl._base.random import Stream
from jaxirl._base.types import Array, Plain
from jaxirl._design.features import Features
from jaxirl._laws.three_loops.learner import Learner
from jaxirl._laws.three_loops.update import Weights
from jaxirl._loop.protocol import Policy
from jaxirl._loop.states import linear_step
from jaxirl._loop.stepper import Action
from jaxirl._loop.tuning import Named
from jaxirl._plants.system import System
from jaxirl._scenario.schema import LOOPS


class Experience(eqx.Module):
    """The features of the last sample, and the action taken on them."""

    features: Float[Array, " f"]
    action: Float[Array, " m"]


# Whether another policy is in charge, and its input.
Overruled = tuple[Array, Array] | None
Experiences = dict[str, Experience]


class LoopState(eqx.Module):
    """One loop's weights, its law's memory, its last experience and its random key."""

    weights: Weights
    memory: PyTree
    last: Experience
    key: Array


class Signals(eqx.Module):
    """The controller's own signals, as the last sample left them."""

    model_state: Float[Array, " n"]
    u: Float[Array, " m"]
    model_input: Float[Array, " m"]
    u_observer: Float[Array, " m"]
    u_following: Float[Array, " m"]
    y: Float[Array, " p"]
    estimate: Float[Array, " p"]
    model_experience: Experience | None


class ControllerState(eqx.Module):
    loops: dict[str, LoopState]
    signals: Signals
    quiet_samples: Int[Array, ""]


class Stopping(eqx.Module):
    """Algorithm 1's last step: stop once no critic has moved by `tolerance` for `patience` samples."""

    tolerance: Float[Array, ""]
    patience: Int[Array, ""]


class Sensed(NamedTuple):
    """What a sample shows each loop.

    Attributes:
        features: those to act on.
        did, led_to: the transition to learn from.
        estimate: the desired model's output.
    """

    features: dict[str, Array]
    did: Experiences
    led_to: dict[str, Array]
    estimate: Float[Array, " p"]


class ThreeLoopStep(Policy):
    """u = μ_Cl + u_Mf on the plant, and u + u_Ob on the desired model.

    Attributes:
        total: the loops that learn from the total input of the system they drive, and not from their own part.
    """

    observer: Learner
    closed_loop: Learner
    model_following: Learner
    total: frozenset[str] = eqx.field(static=True)
    stopping: Stopping | None = None

    loops = LOOPS

    @property
    def learners(self) -> dict[str, Learner]:
        return {name: getattr(self, name) for name in LOOPS}

    @property
    def work(self) -> int:
        return super().work + sum(len(learner.critic) ** 2 for learner in self.learners.values())

    @property
    def order(self) -> int:
        return super().order + sum(learner.layout.size for learner in self.learners.values())

    @property
    def is_random(self) -> bool:
        return any(learner.is_random for learner in self.learners.values())

    def with_learners(self, change: Callable[[str, Learner], Learner]) -> Self:
        changed: Plain = {name: change(name, learner) for name, learner in self.learners.items()}
        return dataclasses.replace(self, **changed)

    def weights_bounded(self, first: ControllerState, last: ControllerState, limit: Array) -> Array:
        bounded = jnp.asarray(True)
        for name, loop in last.loops.items():
            most = limit * (1 + jnp.max(jnp.abs(first.loops[name].weights.actor)))
            bounded &= jnp.all(jnp.abs(loop.weights.actor) < most) & jnp.all(jnp.isfinite(loop.weights.theta))
        return bounded

    def accepted_no_update(self, state: ControllerState) -> Array:
        return jnp.any(jnp.stack([x.law._starved(state.loops[name].memory) for name, x in self.learners.items()]))

    def init(self, key: Array) -> ControllerState:
        last, signals = self._at_rest(jnp)
        loops = {}
        for name, learner in self.learners.items():
            own_key = random.substream(key, Stream[name.upper()])
            loops[name] = LoopState(*learner.init(own_key), last[name], own_key)
        return ControllerState(loops, signals, jnp.zeros((), jnp.int32))

    def weights(self, state: ControllerState) -> dict[str, tuple[Array, Array]]:
        return {name: learner.in_user_units(state.loops[name].weights) for name, learner in self.learners.items()}

    def stopped(self, state: ControllerState) -> Array:
        return jnp.asarray(False) if self.stopping is None else state.quiet_samples >= self.stopping.patience

    def control(
        self, state: ControllerState, y: Array, reference: Array, sample: Array, overruled: Overruled = None
    ) -> tuple[ControllerState, Action]:
        before = state.signals
        sensed = self._measure(
            {name: loop.last for name, loop in state.loops.items()}, before, y, reference, sample > 0
        )
        state = self._learn(state, sensed, sample)
        mu = {
            name: learner.act(
                state.loops[name].weights, sensed.features[name], state.loops[name].key, sample, self.wiring.dt
            )
            for name, learner in self.learners.items()
        }
        last, signals, mu = self._act(before, sensed, mu, y, overruled)

        loops = {name: dataclasses.replace(loop, last=last[name]) for name, loop in state.loops.items()}
        taught = last | {"observer": signals.model_experience or last["observer"]}
        shown = {
            "model_state": before.model_state,
            "u_observer": signals.u_observer,
            "u_model_following": signals.u_following,
            **{f"{name}_action": mu[name] for name in LOOPS},
            **{f"{name}_data": jnp.concatenate([each.features, each.action]) for name, each in taught.items()},
        }
        return ControllerState(loops, signals, state.quiet_samples), Action(signals.u, sensed.estimate, shown)

    def as_system(self) -> System:
        """The controller under its first actors, from [y; reference] to u. Its wiring must be sampled and bare."""

        def step(state: tuple[Experiences, Signals], y: Array, reference: Array) -> tuple[PyTree, Array]:
            sensed = self._measure(*state, y, reference, np.True_)
            mu = {name: learner.actor @ sensed.features[name] for name, learner in self.learners.items()}
            last, signals, _ = self._act(state[1], sensed, mu, y, None)
            return (last, signals), signals.u

        return linear_step(step, self._at_rest(np), self.wiring)

    def _at_rest(self, xp: ModuleType) -> tuple[Experiences, Signals]:
        model = self.wiring.model
        dtype = self.wiring.dt.dtype
        u = xp.zeros(model.inputs, dtype)
        y = xp.zeros(model.outputs, dtype)
        last = {name: Experience(xp.zeros(learner.layout.size, dtype), u) for name, learner in self.learners.items()}
        return last, Signals(model.x0, u, u, u, u, y, y, last["observer"] if "observer" in self.total else None)

    def _measure(self, last: Experiences, before: Signals, y: Array, reference: Array, has_begun: Array) -> Sensed:
        """The observer sees the error y − ŷ, the closed loop the model's state, and the third loop the error r − y."""
        xp = y.__array_namespace__()
        estimate = self.wiring.model.measure(None, before.model_state, before.model_input)
        y_change = xp.where(has_begun, y - before.y, 0)
        estimate_change = xp.where(has_begun, estimate - before.estimate, 0)
        tracking_error = reference - pick(y, self.wiring.tracked)
        sensed = {
            "observer": _sense(self.observer.layout, last["observer"], y - estimate, y_change - estimate_change),
            "closed_loop": (before.model_state, before.model_state),
            "model_following": _sense(self.model_following.layout, last["model_following"], tracking_error, -y_change),
        }
        led_to = {name: pair[1] for name, pair in sensed.items()}
        if before.model_experience is not None:
            # By linearity, the model's response to its whole input teaches the observer, free of the plant's noise.
            last = last | {"observer": before.model_experience}
            led_to["observer"] = _sense(self.observer.layout, before.model_experience, -estimate, -estimate_change)[1]
        return Sensed({name: pair[0] for name, pair in sensed.items()}, last, led_to, estimate)

    def _learn(self, state: ControllerState, sensed: Sensed, sample: Array) -> ControllerState:
        loops = {}
        for name, learner in self.learners.items():
            loop = state.loops[name]
            did = sensed.did[name]
            weights, memory = learner.learn(
                loop.weights, loop.memory, did.features, did.action, sensed.led_to[name], sample, self.wiring.dt
            )
            loops[name] = LoopState(weights, memory, loop.last, loop.key)
        if self.stopping is None:
            return ControllerState(loops, state.signals, state.quiet_samples)

        moves = [
            jax.tree.map(jnp.subtract, loops[name].weights, state.loops[name].weights).squared_size() for name in LOOPS
        ]
        quiet = (sample > 0) & (jnp.max(jnp.stack(moves)) <= self.stopping.tolerance**2)
        adapted = ControllerState(loops, state.signals, jnp.where(quiet, state.quiet_samples + 1, 0))
        return choose(self.stopped(state), state, adapted)

    def _act(
        self, before: Signals, sensed: Sensed, mu: Named, y: Array, overruled: Overruled
    ) -> tuple[Experiences, Signals, Named]:
        """What each loop is to remember, the controller's signals, and the actions as they were really applied."""
        wiring = self.wiring
        takes_over = "model_following" in self.total
        u_following = before.u_following + mu["model_following"]
        u = before.u + mu["model_following"] if takes_over else mu["closed_loop"] + u_following
        if takes_over or wiring.limits.active or overruled:
            # The integrator holds what was really applied, so it cannot wind up.
            u = wiring.limits.apply(jnp.where(*overruled, u) if overruled else u, before.u, wiring.dt)
            u_following = u - mu["closed_loop"]
            mu = mu | {"model_following": u - before.u if takes_over else u_following - before.u_following}
        u_observer = before.u_observer + mu["observer"]
        model_input = u + u_observer
        model_state = wiring.model.advance(None, wiring.dt, before.model_state, model_input)

        learnt_from = mu | {"closed_loop": model_input} if "closed_loop" in self.total else mu
        last = {name: Experience(sensed.features[name], learnt_from[name]) for name in LOOPS}
        of_model = None
        if before.model_experience is not None:
            of_model = Experience(sensed.led_to["observer"], model_input - before.model_input)
        return last, Signals(model_state, u, model_input, u_observer, u_following, y, sensed.estimate, of_model), mu


def _sense(layout: Features, last: Experience, error: Array, change: Array) -> tuple[Array, Array]:
    """The features to act on, and the same with the reference held still, to learn from."""
    if layout.kind == "errors":
        features = layout.advance(last.features, last.action, error)
        return features, features
    held = layout.advance(last.features, last.action, change)
    level = pick(error, layout.tracked) if len(error) > layout.levels else error
    return held.__array_namespace__().concat([level, held[layout.levels :]]), held
