"""Try a user's JAX controller once, to refuse a faulty one by name and to learn what kind it is."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxirl._base.errors import InputError, first_line
from jaxirl._base.identity import digest
from jaxirl._base.programs import is_affine, state_that_matters, unused_entries
from jaxirl._base.types import TRACING_ERRORS, Array, Plain
from jaxirl._engine.running import once
from jaxirl._laws.own.user import Template, UserController
from jaxirl._loop import states
from jaxirl._loop.wiring import Wiring
from jaxirl._scenario import usage
from jaxirl._scenario.specification import Specification
from jaxirl._scenario.values import matrix_like

_TRAITS: dict[str, Plain] = {}
# A clock is sought in so many samples of random signals, followed by as many of constant ones.
_TRIAL_SAMPLES = 64


def user_controller(specification: Specification, wiring: Wiring) -> UserController:
    given = specification.settings.controller
    source = specification.code.controller
    if source is None:
        raise InputError(
            f"controller.function: {given.function!r} is Python code, which a file cannot hold. "
            "In Python, give it again: Scenario(file, controller=...)."
        )
    usage.use("controller.function")
    numbers = Template(source).numbers(given.parameters)
    for name, value in given.parameters.items():
        if name not in numbers:
            raise InputError(
                f"controller.{name}: the controller has no such number. It has {', '.join(numbers) or 'none'}."
            )
        numbers[name] = matrix_like(f"controller.{name}", value, numbers[name])
    bare = dataclasses.replace(wiring.unconstrained(), dt=np.asarray(wiring.dt, float))
    seen = np.zeros(wiring.model.outputs), np.zeros(len(wiring.tracked))

    def first_step(numbers: PyTree, dt: PyTree, key: PyTree, y: PyTree, r: PyTree) -> PyTree:
        policy = UserController(dataclasses.replace(bare, dt=dt), numbers, Template(source))
        return policy.control(policy.init(key), y, r, None)

    try:
        identity = digest(first_step, numbers, bare.dt, np.uint64(0), *seen)
        if identity not in _TRAITS:
            with jax.enable_x64(True):
                _TRAITS[identity] = _traits(UserController(bare, numbers, Template(source, identity)))
    except TRACING_ERRORS as error:
        raise InputError(
            f"controller: it failed with {first_line(error)} Its step takes "
            f"(state, y, r, dt), with {len(seen[0])} numbers in y and {len(seen[1])} in r, and returns a state of the "
            f"same form and {wiring.model.inputs} for u. It must use jax.numpy, with jnp.where in place of if."
        ) from error
    wiring = dataclasses.replace(wiring, identity=identity)
    return UserController(wiring, numbers, Template(source, identity), **_TRAITS[identity])


def _traits(policy: UserController) -> Plain:
    p = policy.wiring.model.outputs
    q = len(policy.wiring.tracked)
    first, other = (jax.jit(UserController.init)(policy, np.uint64(key)) for key in (1, 2))
    mask = jax.tree.map_with_path(lambda path, _: states.within(path, states.WEIGHTS), first)
    weights, rest = eqx.partition(first, mask)
    seen = np.zeros(p), np.zeros(q)

    def step(weights: PyTree, moving: PyTree) -> PyTree:
        state, action = policy.control(eqx.combine(weights, moving[0]), moving[1], moving[2], None)
        return eqx.filter(state, mask, inverse=True), action.u

    def from_the_start(numbers: PyTree) -> PyTree:
        changed = dataclasses.replace(policy, own=numbers)
        return changed.control(changed.init(np.uint64(1)), jnp.zeros(p), jnp.zeros(q), None)

    return {
        "idle": tuple(unused_entries(from_the_start, policy.own)),
        "size": sum(leaf.size for leaf in jax.tree.leaves(first)),
        "superposes": is_affine(step, weights, (rest, *seen)),
        "keeps_time": _keeps_time(dataclasses.replace(policy, still=True), first),
        "draws": not all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(other))),
        "has_weights": any(states.within(path, states.WEIGHTS) for path, _ in jax.tree.leaves_with_path(first)),
    }


def _last_two_states(policy: UserController, state: PyTree, y: Array, reference: Array) -> tuple[PyTree, PyTree]:
    def step(states: tuple[PyTree, PyTree], seen: tuple[Array, Array]) -> tuple[tuple[PyTree, PyTree], None]:
        return (states[1], policy.control(states[1], *seen, None)[0]), None

    return jax.lax.scan(step, (state, state), (y, reference))[0]


def _keeps_time(policy: UserController, first: PyTree) -> bool:
    """Whether the input depends on a clock.

    A clock is a part of the state that goes on changing under constant signals. If it is real and not a count, it must
    also be the same whatever those signals were, which an integrator is not.
    """
    p = policy.wiring.model.outputs
    signals = np.random.default_rng(0).normal(size=(2 * _TRIAL_SAMPLES, p + len(policy.wiring.tracked)))
    signals[_TRIAL_SAMPLES:] = signals[_TRIAL_SAMPLES]
    leaves, structure = jax.tree.flatten(first)

    def step(leaves: list[Array], y: Array, reference: Array) -> tuple[list[Array], Array]:
        state, action = policy.control(jax.tree.unflatten(structure, leaves), y, reference, None)
        return jax.tree.leaves(state), action.u

    matters = state_that_matters(step, leaves, signals[0, :p], signals[0, p:])
    if not any(matters):
        return False
    (before, last), (_, mirrored) = (
        once(_last_two_states, policy, first, *np.split(sign * signals, [p], axis=1))[0] for sign in (1, -1)
    )
    for is_needed, old, new, other in zip(matters, *map(jax.tree.leaves, (before, last, mirrored)), strict=True):
        ticks = old != new
        if new.dtype.kind == "f":
            ticks &= new == other
        if is_needed and ticks.any():
            return True
    return False
