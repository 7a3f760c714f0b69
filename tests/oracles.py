"""Independent versions of the method, and the small plants that the tests share."""

import control
import jax
import numpy as np
import scipy.linalg
import scipy.signal

import jaxirl

LOOPS = ("observer", "closed_loop", "model_following")
PAPER_PLANT = (np.array([[0, 1, 0], [0, -5, 10], [0, -1, -5.0]]), np.array([[0], [0], [1.0]]), np.array([[0, 1.0, 0]]))
PAPER_MODEL = (
    np.array([[0.0132, 1.0085, -0.0055], [0.0132, -5.0286, 9.9132], [-0.0526, -1.0155, -4.9374]]),
    np.array([[-0.0072], [-0.0547], [1.0527]]),
)
MOTOR = ([[-10.0, 1.0], [-0.02, -2.0]], [[0.0], [2.0]], [[1.0, 0.0]])
MASS = {"A": [[0, 1], ["-k/m", "-c/m"]], "B": [[0], ["1/m"]], "C": [[1, 0]], "parameters": {"m": 1, "k": 2, "c": 0.8}}
TWO_INPUTS = (
    [[-1.0, 0.5, 0], [0, -2.0, 1.0], [0.3, 0, -1.5]],
    [[1.0, 0], [0.2, 0.5], [0, 1.0]],
    [[1.0, 0, 0], [0, 1.0, 0.5]],
)


def hold(A, B, dt):
    A, B = np.asarray(A, float), np.asarray(B, float)
    return scipy.signal.cont2discrete((A, B, np.eye(len(A)), np.zeros(B.shape)), dt)[:2]


def step_info(run, final):
    """python-control's, on the run's own inputs and plant, at 17 points in each sample."""
    plant = control.ss(*(run.data[f"plant.{name}"].values for name in "ABC"), 0)
    fine = control.forced_response(plant.sample(float(run.data.time[1]) / 17), U=np.repeat(run.data.u.values[:, 0], 17))
    return control.step_info(fine.outputs, fine.time, yfinal=final)


def riccati_gain(A, B, Q, R, dt):
    A, B = hold(A, B, dt)
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def window_start(actor):
    actor = np.atleast_2d(actor)
    m, f = actor.shape
    return {"actor": actor, "critic": np.block([[actor.T @ actor + np.eye(f), -actor.T], [-actor, np.eye(m)]])}


def spelt_out(window_actor=(200.0, -440.0, 243.0)):
    """The paper's example with these window actors and the Riccati start, as scenario data."""
    A, B = hold(*PAPER_MODEL, 0.01)
    P = scipy.linalg.solve_discrete_are(A, B, 5e-4 * np.eye(3), 1e-4)
    S = np.diag([5e-4, 5e-4, 5e-4, 1e-4]) + np.hstack([A, B]).T @ P @ np.hstack([A, B])
    state = {"critic": S, "actor": -S[3:, :3] / S[3, 3]}
    return {
        "learning": {
            "observer": window_start(window_actor),
            "closed_loop": state,
            "model_following": window_start(window_actor),
        }
    }


def numpy_loop(plant, model, starts, references, dt, Q, R, sigma, alpha, window, own=False):
    """The method one sample at a time, with Θ as a vector. Returns y, u and the final actors."""
    (A, B), (Am, Bm), C = hold(*plant[:2], dt), hold(*model[:2], dt), np.asarray(plant[2])
    m, p = B.shape[1], len(C)
    x, estimate, sums = np.zeros(len(A)), np.zeros(len(Am)), {name: np.zeros(m) for name in LOOPS}
    errors = {name: [np.zeros(p)] * window for name in ("observer", "model_following")}
    actors = {name: np.array(starts[name]["actor"], float) for name in LOOPS}
    upper = {name: np.triu_indices(len(starts[name]["critic"])) for name in LOOPS}
    thetas = {
        name: np.array([starts[name]["critic"][i][j] / (1 + (i == j)) for i, j in zip(*upper[name], strict=True)])
        for name in LOOPS
    }
    last, ys, us = {}, [], []
    for reference in references:
        y = C @ x
        errors["observer"] = [*errors["observer"][1:], y - C @ estimate]
        errors["model_following"] = [*errors["model_following"][1:], reference - y]
        F = {name: np.concatenate(errors[name]) for name in errors} | {"closed_loop": estimate}
        for name, (old, mu) in last.items():
            before, after = np.r_[old, mu], np.r_[F[name], actors[name] @ F[name]]
            z = (np.outer(before, before) - np.outer(after, after))[upper[name]]
            cost = dt / 2 * (Q * old @ old + R * mu @ mu)
            thetas[name] = thetas[name] - sigma * z * (thetas[name] @ z - cost) / (alpha + z @ z)
            S = np.zeros((len(before), len(before)))
            S[upper[name]] = thetas[name]
            S = S + S.T
            miss = actors[name] @ F[name] + np.linalg.solve(S[-m:, -m:], S[-m:, :-m] @ F[name])
            actors[name] = actors[name] - sigma * np.outer(miss, F[name]) / (alpha + F[name] @ F[name])
        actions = {name: actors[name] @ F[name] for name in LOOPS}
        sums = {name: sums[name] + actions[name] for name in LOOPS}
        u = actions["closed_loop"] + sums["model_following"]
        last = {name: (F[name], actions[name]) for name in LOOPS}
        if not own:
            last["closed_loop"] = (estimate, u + sums["observer"])
        x, estimate = A @ x + B @ u, Am @ estimate + Bm @ (u + sums["observer"])
        ys.append(y)
        us.append(u)
    return np.array(ys), np.array(us), actors


def unoptimised(function, **options):
    """`jax.jit` for what is run only a few times: it compiles in a quarter of the time."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)


_simulate = unoptimised(jaxirl.simulate, static_argnames="signals")


def simulate(simulation, signals=False):
    with jax.enable_x64(True):
        return jax.device_get(_simulate(simulation, signals=signals))
