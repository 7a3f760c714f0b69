"""The guarded law's filter and the LQG baseline, against textbook versions."""

import control
import jax
import numpy as np
import scipy.linalg
from oracles import MOTOR, TWO_INPUTS, hold, simulate

import jaxirl
from jaxirl._laws.guarded import identification


def test_the_guarded_filter_is_an_extended_kalman_filter(x64):
    """The textbook's takes all measurements at once, and finds its Jacobian by differences."""
    fit = jaxirl.Scenario(plant=TWO_INPUTS, law="guarded", noise=0.01).build().controller.identifier
    n, z, k = fit.directions.shape
    generator = np.random.default_rng(3)
    truth = fit.dynamics + fit.directions @ generator.normal(0, 0.1, k)

    def moved(whole, u):
        model = fit.dynamics + fit.directions @ whole[z:]
        return np.r_[model @ np.r_[whole[:n], u + whole[n:z]], whole[n:]]

    @jax.jit
    def step(belief, estimate, y, u):
        return fit.predict(*fit.correct(belief, estimate, y, 0.0), u)[:2]

    belief, estimate, x = fit.init(), np.zeros(z), np.zeros(n)
    mean, P = np.zeros(z + k), np.asarray(belief.covariance)
    H = np.pad(fit.C, ((0, 0), (0, z + k - n)))
    sensor = np.diag(fit.sensor + identification._UNMODELLED**2)
    process = scipy.linalg.block_diag(fit.process, identification._LOAD_DRIFT**2 * np.eye(z - n), np.zeros((k, k)))
    for u in generator.normal(size=(60, z - n)):
        y = fit.C @ x + generator.normal(0, 0.01, len(H))
        x = truth @ np.r_[x, u]
        belief, estimate = step(belief, estimate, y, u)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + sensor)
        mean, P = mean + gain @ (y - H @ mean), P - gain @ H @ P
        F = np.transpose([moved(mean + unit, u) - moved(mean - unit, u) for unit in np.eye(z + k)]) / 2
        mean, P = moved(mean, u), F @ P @ F.T + process
    assert np.abs(mean[z:]).max() > 0.03
    np.testing.assert_allclose(np.r_[estimate, belief.theta], mean, atol=1e-8)
    np.testing.assert_allclose(belief.covariance, P, atol=1e-8)


def test_the_guarded_policy_converges_to_the_riccati_gain_of_its_fit(x64):
    fit = jaxirl.Scenario(plant=TWO_INPUTS, law="guarded").build().controller.identifier
    start = fit.init()
    belief = identification.Belief(start.theta + 0.2, start.covariance, start.value, start.surprise)
    improve = jax.jit(lambda belief: fit.improve(belief))
    for _ in range(500):
        belief, gain, _ = improve(belief)
    A, B = np.split(np.asarray(fit.model(belief)), [len(fit.dynamics)], axis=1)
    whole = np.block([[A, np.zeros((3, 2))], [-fit.tracked_C @ A, np.eye(2)]]), np.vstack([B, -fit.tracked_C @ B])
    expected, _, _ = control.dlqr(
        *(fit.fade * x for x in whole), scipy.linalg.block_diag(np.zeros((3, 3)), fit.Q), fit.R
    )
    np.testing.assert_allclose(gain, -expected, rtol=1e-6)


def test_lqg_is_python_controls():
    """With unit scales, so that the costs and the noise are those that are stated."""
    units = {"input_scale": 1, "output_scale": 1, "state_scale": 1, "Q": 4.0, "R": 0.3, "lqg_noise_ratio": 0.05}
    plant = (MOTOR[0], [[0], [2.6]], MOTOR[2])
    simulation = jaxirl.Scenario(plant=plant, model=MOTOR, law="lqg", dt=0.05, duration=20, **units).build()
    (A, B), (true_A, true_B), C = hold(*MOTOR[:2], 0.05), hold(*plant[:2], 0.05), np.array(MOTOR[2])
    fade = 1 - 1 / 400
    whole = np.block([[A, np.zeros((2, 1))], [-C @ A, 1]]), np.vstack([B, -C @ B])
    K, _, _ = control.dlqr(*(fade * x for x in whole), np.diag([0, 0, 4.0]), 0.3)
    _, P, _ = control.dlqe(fade * A, np.eye(2), fade * C, B @ B.T + 1e-10 * np.eye(2), 0.05**2)
    L = P @ C.T / (C @ P @ C.T + 0.05**2)
    x, predicted, last, u, expected = np.zeros(2), np.zeros(2), np.zeros(2), np.zeros(1), []
    for _ in range(400):
        estimate = predicted + L @ (C @ x - C @ predicted)
        u = u - K @ np.r_[estimate - last, 1 - C @ x]
        x, predicted, last = true_A @ x + true_B @ u, A @ estimate + B @ u, estimate
        expected.append(u)
    np.testing.assert_allclose(simulate(simulation, signals=True).signals["u"], expected, rtol=1e-4)
