"""Try a user's JAX controller once, to refuse a faulty one by name and to learn what kind it is."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.identity import digest
from jaxirl._base.programs import is_affine, unused_entries
from jaxirl._loop import states
from jaxirl._loop.protocol import Wiring
from jaxirl._loop.user import Template, UserController
from jaxirl._scenario import usage
from jaxirl._scenario.linear_systems import matrix_like
from jaxirl._scenario.specification import Specification

_TRAITS: dict[str, dict[str, Any]] = {}


def user_controller(specification: Specification, wiring: Wiring) -> UserController:
    given, source = specification.settings.controller, specification.code.controller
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

    def first_step(numbers: Any, dt: Any, key: Any, y: Any, r: Any) -> Any:
        policy = UserController(dataclasses.replace(bare, dt=dt), numbers, Template(source))
        return policy.control(policy.init(key), y, r, None)

    try:
        identity = digest(first_step, numbers, bare.dt, np.uint64(0), *seen)
        if identity not in _TRAITS:
            with jax.enable_x64(True):
                _TRAITS[identity] = _traits(UserController(bare, numbers, Template(source, identity)))
    except (TypeError, KeyError, IndexError, ValueError, AttributeError) as error:
        raise InputError(
            f"controller: it failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} Its step takes "
            f"(state, y, r, dt), with {len(seen[0])} numbers in y and {len(seen[1])} in r, and returns a state of the "
            f"same form and {wiring.model.inputs} for u. It must use jax.numpy, with jnp.where in place of if."
        ) from error
    wiring = dataclasses.replace(wiring, identity=identity)
    return UserController(wiring, numbers, Template(source, identity), **_TRAITS[identity])


def _traits(policy: UserController) -> dict[str, Any]:
    p, q = policy.wiring.model.outputs, len(policy.wiring.tracked)
    first, other = (jax.jit(UserController.init)(policy, np.uint64(key)) for key in (1, 2))
    mask = jax.tree.map_with_path(lambda path, _: states.within(path, states.WEIGHTS), first)
    weights, rest = eqx.partition(first, mask)
    seen = np.zeros(p), np.zeros(q)

    def step(weights: Any, moving: Any) -> Any:
        state, action = policy.control(eqx.combine(weights, moving[0]), *moving[1:], None)
        return eqx.filter(state, mask, inverse=True), action.u

    def from_the_start(numbers: Any) -> Any:
        changed = dataclasses.replace(policy, own=numbers)
        return changed.control(changed.init(np.uint64(1)), *map(jnp.asarray, seen), None)

    return {
        "idle": tuple(unused_entries(from_the_start, policy.own)),
        "size": sum(leaf.size for leaf in jax.tree.leaves(first)),
        "superposes": is_affine(step, weights, (rest, *seen)),
        "draws": not all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(other))),
        "learns": any(states.within(path, states.WEIGHTS) for path, _ in jax.tree.leaves_with_path(first)),
    }
