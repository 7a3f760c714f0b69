"""One study as plain arrays, so that every rival computes the same runs."""

import dataclasses

import numpy as np
import scipy.linalg

LOOPS = ("observer", "closed_loop", "model_following")


def hold(A: np.ndarray, B: np.ndarray, dt: float) -> np.ndarray:
    """[A B] sampled, for one system or a stack."""
    top = np.concatenate([A, B], axis=-1)
    whole = np.concatenate([top, np.zeros_like(top[..., :1, :])], axis=-2)
    return np.ascontiguousarray(scipy.linalg.expm(whole * dt)[..., :-1, :])


@dataclasses.dataclass(frozen=True)
class Problem:
    """`numbers` holds dt, Q, R, σ and α. The plants are sampled already, which favours the rivals."""

    plants: np.ndarray
    model: np.ndarray
    thetas: np.ndarray
    actors: np.ndarray
    reference: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, parameters: dict[str, np.ndarray], A: np.ndarray, B: np.ndarray) -> "Problem":
        dt = float(parameters["dt"])
        t = np.arange(2000) * dt
        early, late = 1 + np.exp(-0.01 * t) * np.cos(1.5 * t / 20), 0.5 * (1 + np.exp(-0.01 * (t - 10)))
        thetas = [(parameters[f"{loop}.critic"] * (1 - np.eye(4) / 2))[np.triu_indices(4)] for loop in LOOPS]
        numbers = [np.ravel(parameters[f"observer.{name}"])[0] for name in ("Q", "R", "sigma_critic", "alpha_critic")]
        return cls(
            hold(A, B, dt),
            hold(parameters["model.A"], parameters["model.B"], dt),
            np.array(thetas),
            np.array([parameters[f"{loop}.actor"][0] for loop in LOOPS]),
            np.where(t <= 10, early, late),
            np.array([dt, *numbers]),
        )

    def arrays(self, runs: int) -> tuple[np.ndarray, ...]:
        return self.plants[:runs], self.model, self.thetas, self.actors, self.reference, self.numbers


def window_arrays(parameters: dict[str, np.ndarray], A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, ...]:
    """What windows.c takes, with the weights and the costs in scaled units."""
    dt, z = float(parameters["dt"]), len(parameters["observer.scale"])
    starts, scales, costs = np.zeros((3, z * (z + 1) // 2 + z - 1)), np.ones((3, z)), np.zeros((3, z))
    for row, loop in enumerate(LOOPS):
        scale, critic, actor, Q, R = (parameters[f"{loop}.{name}"] for name in ("scale", "critic", "actor", "Q", "R"))
        n = len(scale)
        starts[row, : n * (n + 1) // 2] = (critic * np.outer(scale, scale) * (1 - np.eye(n) / 2))[np.triu_indices(n)]
        starts[row, 1 - z :][: n - 1] = actor[0] * scale[:-1] / scale[-1]
        scales[row, :n], costs[row, :n] = scale, dt / 2 * np.r_[Q, R[0]] * scale**2
    rates = np.array([parameters["observer.sigma_critic"], parameters["observer.alpha_critic"]])
    model = hold(parameters["model.A"], parameters["model.B"], dt)
    return hold(A, B, dt), model, np.ascontiguousarray(parameters["plant.C"]), starts, scales, costs, rates
