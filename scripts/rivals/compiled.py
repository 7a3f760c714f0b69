"""C and numba."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np


def vector_lanes() -> int:
    macros = subprocess.run(["cc", "-march=native", "-dM", "-E", "-"], input="", capture_output=True, text=True).stdout
    return 8 if "__AVX512F__" in macros else 4 if "__AVX__" in macros else 2


def c_study(source: str, steps: int, threads: int, **macros: int) -> Callable[..., np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "-O3",
            "-march=native",
            "-fopenmp",
            "-shared",
            "-fPIC",
            *(f"-D{name}={x}" for name, x in macros.items()),
        ]
        subprocess.run(["cc", *flags, Path(__file__).with_name(source), "-o", f"{folder}/loop.so"], check=True)
        library = ctypes.CDLL(f"{folder}/loop.so")

    def study(*arrays: np.ndarray) -> np.ndarray:
        rmse = np.empty(len(arrays[0]))
        library.study(len(rmse), steps, threads, *(ctypes.c_void_p(x.ctypes.data) for x in (*arrays, rmse)))
        return rmse

    return study


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _learn_and_act(weights: np.ndarray, F: tuple[float, float, float], numbers: np.ndarray, learn: bool) -> float:
    """`weights` holds Θ (10), π (3) and the last Z (4)."""
    if learn:
        dt, Q, R, sigma, alpha = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
        last = (weights[13], weights[14], weights[15], weights[16])
        now = (F[0], F[1], F[2], weights[10] * F[0] + weights[11] * F[1] + weights[12] * F[2])
        residual = -0.5 * dt * (Q * (last[0] ** 2 + last[1] ** 2 + last[2] ** 2) + R * last[3] ** 2)
        z = (
            last[0] * last[0] - now[0] * now[0], last[0] * last[1] - now[0] * now[1],
            last[0] * last[2] - now[0] * now[2], last[0] * last[3] - now[0] * now[3],
            last[1] * last[1] - now[1] * now[1], last[1] * last[2] - now[1] * now[2],
            last[1] * last[3] - now[1] * now[3], last[2] * last[2] - now[2] * now[2],
            last[2] * last[3] - now[2] * now[3], last[3] * last[3] - now[3] * now[3],
        )  # fmt: skip
        norm = alpha
        for i in range(10):
            residual += weights[i] * z[i]
            norm += z[i] * z[i]
        gain = sigma * residual / norm
        for i in range(10):
            weights[i] -= gain * z[i]
        greedy = -(weights[3] * F[0] + weights[6] * F[1] + weights[8] * F[2]) / (2 * weights[9])
        gain = sigma * (now[3] - greedy) / (alpha + F[0] ** 2 + F[1] ** 2 + F[2] ** 2)
        for i in range(3):
            weights[10 + i] -= gain * F[i]
    weights[13], weights[14], weights[15] = F
    weights[16] = weights[10] * F[0] + weights[11] * F[1] + weights[12] * F[2]
    return weights[16]


@numba.njit(inline="always", fastmath=True)
def _advance(M: np.ndarray, x: tuple[float, float, float], u: float) -> tuple[float, float, float]:
    return (
        M[0, 0] * x[0] + M[0, 1] * x[1] + M[0, 2] * x[2] + M[0, 3] * u,
        M[1, 0] * x[0] + M[1, 1] * x[1] + M[1, 2] * x[2] + M[1, 3] * u,
        M[2, 0] * x[0] + M[2, 1] * x[1] + M[2, 2] * x[2] + M[2, 3] * u,
    )


@numba.njit(fastmath=True, error_model="numpy")
def _numba_run(
    plant: np.ndarray, model: np.ndarray, start: np.ndarray, reference: np.ndarray, numbers: np.ndarray
) -> float:
    observer, closed, following = start[0].copy(), start[1].copy(), start[2].copy()
    x = estimate = (0.0, 0.0, 0.0)
    u_observer = u_following = total = 0.0
    scored_from = 3 * len(reference) // 4
    for k in range(len(reference)):
        error = reference[k] - x[1]
        u_observer += _learn_and_act(observer, (observer[14], observer[15], x[1] - estimate[1]), numbers, k > 0)
        u_following += _learn_and_act(following, (following[14], following[15], error), numbers, k > 0)
        u = _learn_and_act(closed, estimate, numbers, k > 0) + u_following
        closed[16] = u + u_observer
        x, estimate = _advance(plant, x, u), _advance(model, estimate, u + u_observer)
        total += error * error * (k >= scored_from)
    return np.sqrt(total / (len(reference) - scored_from))


@numba.njit(parallel=True)
def numba_study(
    plants: np.ndarray,
    model: np.ndarray,
    thetas: np.ndarray,
    actors: np.ndarray,
    reference: np.ndarray,
    numbers: np.ndarray,
) -> np.ndarray:
    start, rmse = np.hstack((thetas, actors, np.zeros((3, 4)))), np.empty(len(plants))
    for run in numba.prange(len(plants)):
        rmse[run] = _numba_run(plants[run], model, start, reference, numbers)
    return rmse
