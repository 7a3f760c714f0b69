"""The ways in which a desired model may be wrong, as a few directions in its sampled and scaled matrices."""

import dataclasses

import numpy as np

from jaxirl._design import feedback
from jaxirl._design.automatic import Sizes
from jaxirl._plants.system import System

# The same for every plant: the relative deviation of each entry of A, and that of the logarithm of each of B.
_DOUBT_OF_A = 0.2
_DOUBT_OF_B = 0.8
# A whole input can be off by far more than one entry, as when a drive is swapped or wired the wrong way round.
_DOUBT_OF_GAIN = 5.0
_DRAWS = 400
_MOST_DIRECTIONS = 24
# A uniform draw of about ±√3 has a deviation of 1.
_UNIT_DEVIATION = 1.7


def as_seen(model: System, sizes: Sizes, delay: np.ndarray, dt: float) -> System:
    """Sampled and scaled, with the declared delay, and as the loop measures it."""
    scaled = model.scaled(sizes.state, sizes.inputs, sizes.outputs)
    return feedback.as_measured(scaled, delay, dt)


def likely_errors(model: System, sizes: Sizes, delay: np.ndarray, dt: float, gains: bool) -> np.ndarray:
    """The principal directions in [A B] of models whose entries are off. Entries that are zero stay zero.

    `gains` adds the gain of each input as a whole, which the few directions of a large model would leave out.
    """
    generator = np.random.default_rng(0)
    still = 0 if model.dt is None else np.eye(len(model.A))

    def matrices(system: System) -> np.ndarray:
        seen = as_seen(system, sizes, delay, dt)
        return np.hstack([seen.A, seen.B])

    def drawn() -> System:
        A = still + (model.A - still) * (
            1 + _DOUBT_OF_A * generator.uniform(-_UNIT_DEVIATION, _UNIT_DEVIATION, model.A.shape)
        )
        return dataclasses.replace(
            model,
            A=A,
            B=model.B * np.exp(_DOUBT_OF_B * generator.uniform(-_UNIT_DEVIATION, _UNIT_DEVIATION, model.B.shape)),
        )

    nominal = matrices(model)
    with np.errstate(all="ignore"):
        errors = np.array([(matrices(drawn()) - nominal).ravel() for _ in range(_DRAWS)])
        lengths = np.linalg.norm(errors, axis=1)
    errors = errors[lengths <= 10 * np.nanmedian(lengths)]  # A fast mode that turned unstable would drown the rest.
    _, singular, directions = np.linalg.svd(errors / np.sqrt(len(errors)), full_matrices=False)
    kept = min(int(np.sum(singular > 1e-5 * singular[0])), _MOST_DIRECTIONS)
    likely = list(singular[:kept, None] * directions[:kept])
    for factors in 1 + np.eye(model.B.shape[1]) if gains else ():
        likely.append(_DOUBT_OF_GAIN * (matrices(dataclasses.replace(model, B=model.B * factors)) - nominal).ravel())
    return np.transpose(likely).reshape(*nominal.shape, len(likely))
