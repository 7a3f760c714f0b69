import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from oracles import MOTOR, PAPER_PLANT, hold, simulate, step_info

import jaxirl

STEP = jaxirl.Scenario(plant=MOTOR, law="frozen", duration=20, dt=0.05)


def linear(t, x, u, p):
    return p["A"] @ x + p["B"] @ u


def first_state(t, x, u, p):
    return x[:1]


@pytest.mark.parametrize(("solver", "fast"), [("tsit5", -10.0), ("kvaerno5", -1e6)])
def test_ode_matches_exact_sampling(solver, fast):
    A, B = np.array([[-2.0, 1.0], [0.0, fast]]), np.array([[0.0], [-fast]])
    ode = jaxirl.NonlinearPlant(linear, [0, 0], [0], {"A": A, "B": B}, first_state, solver)
    exact, integrated = (
        simulate(jaxirl.Scenario(plant=plant, dt=0.05, duration=5).build(), signals=True)
        for plant in ((A, B, [[1, 0]]), ode)
    )
    np.testing.assert_allclose(integrated.signals["x"], exact.signals["x"], rtol=0, atol=1e-6)


def test_time_varying_plant_matches_scipy():
    plant = jaxirl.NonlinearPlant(lambda t, x, u, p: -(1 + 0.5 * jnp.sin(t)) * x**3 - x + u, [0], [0])
    data = jaxirl.run(plant=plant, dt=0.1, duration=5).data
    for k in (3, 20, 48):
        span, u = data.time.values[k : k + 2], data.u.values[k]
        exact = scipy.integrate.solve_ivp(
            lambda t, x, u: -(1 + 0.5 * np.sin(t)) * x**3 - x + u, span, data.x[k], args=(u,), rtol=1e-11, atol=1e-12
        )
        np.testing.assert_allclose(data.x[k + 1], exact.y[:, -1], atol=1e-7)


@pytest.mark.parametrize("example", ["pendulum", "four-tank"])
def test_nonlinear_examples_track(example):
    assert jaxirl.study(plant=example, runs=32, spread=0.1, progress=False).data.tracks.mean() >= 0.9


def test_a_plant_written_with_numpy_is_explained():
    with pytest.raises(jaxirl.InputError, match="jax.numpy"):
        jaxirl.run(plant=jaxirl.NonlinearPlant(lambda t, x, u, p: np.sin(x) + u, [0], [0]))


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 3], [1, 2]),
        control.ss(control.tf([1, 3], [1, 2])),
        scipy.signal.TransferFunction([1, 3], [1, 2]),
        scipy.signal.ZerosPolesGain([-3], [-2], 1),
        control.tf([1, 3], [1, 2], 0.1),
        scipy.signal.dlti([1, 3], [1, 2], dt=0.1),
    ],
)
def test_systems_from_libraries(system):
    found = jaxirl.inspect(system).to_dict()
    assert control.ss(*(found[name] for name in "ABCD"))(1j) == pytest.approx((1j + 3) / (1j + 2))
    assert found["dt"] == (system.dt or None)


def test_a_transfer_matrix_is_realised_minimally():
    system = control.tf([[[1], [2]], [[3], [1]]], [[[1, 0], [1, 0]], [[1, 1], [1, 2]]])
    found = jaxirl.inspect(system).to_dict()
    np.testing.assert_allclose(control.ss(*(found[name] for name in "ABCD"))(2j), system(2j), atol=1e-10)
    assert len(found["A"]) == 3 and found["stabilisable"]


def test_a_discrete_plant_runs_as_its_continuous_twin():
    discrete = control.ss(*hold(*MOTOR[:2], 0.05), MOTOR[2], 0, 0.05)
    np.testing.assert_allclose(
        jaxirl.run(STEP, plant=discrete, model=MOTOR).data.y, jaxirl.run(STEP).data.y, atol=1e-10
    )


@pytest.mark.parametrize(("input_lag", "sensor_lag", "D"), [(2, 1, 0.0), (0, 0, 0.05)])
def test_frozen_loop_matches_python_control(input_lag, sensor_lag, D):
    run = jaxirl.run(
        STEP, plant=(*MOTOR, [[D]]), bandwidth=1, input_delay=0.05 * input_lag, sensor_delay=0.05 * sensor_lag
    )
    z, dt = control.tf([1, 0], [1], 0.05), 0.05
    # The output is measured before the new input is applied, so D sees the last one.
    plant = control.parallel(control.c2d(control.ss(*MOTOR, 0), dt), control.ss(D / z))
    parts = [
        run.to_control(),
        control.ss(plant * control.ss(z**-input_lag), inputs="u[0]", outputs="true"),
        control.ss(z**-sensor_lag, inputs="true", outputs="y[0]"),
    ]
    loop = control.interconnect(parts, inplist="r[0]", outlist="true")
    np.testing.assert_allclose(run.data.y[:, 0], control.step_response(loop, run.data.time.values).outputs, atol=1e-8)
    assert run.spectral_radius == pytest.approx(np.abs(loop.poles()).max(), rel=1e-6)


@pytest.mark.parametrize(("amplitude", "delay"), [(2.0, 0.1), (-3.0, 0.1), (1.0, 0.35)])
def test_step_metrics_match_python_control(amplitude, delay):
    # The first rules do not design for the delay, so these loops overshoot.
    run = jaxirl.run(STEP, amplitude=amplitude, input_delay=delay, duration=6, rules=1)
    info, report = step_info(run, amplitude), run.to_dict()
    assert report["overshoot"] == pytest.approx(info["Overshoot"]) and report["overshoot"] > 1
    assert report["settling_time"] == (None if np.isnan(info["SettlingTime"]) else pytest.approx(info["SettlingTime"]))
    assert (report["settling_time"] is None) == (delay > 0.3)


@pytest.mark.parametrize("law", ["frozen", "least-squares", "lqg"])
def test_limits_hold_and_do_not_wind_up(law):
    # Out of reach for 50 s. A wound-up integrator would need about as long again to come back.
    reference = ([0, 50, 50.01, 100], [3, 3, 1, 1])
    signals = simulate(
        jaxirl.Scenario(plant=MOTOR, law=law, reference=reference, saturation=15, rate_limit=100).build(), signals=True
    ).signals
    time, u, y = (np.asarray(signals[name]) for name in ("time", "u", "y"))
    assert u.max() == 15 and np.abs(np.diff(u, axis=0)).max() <= 100 * time[1] + 1e-9
    assert np.abs(y[time > 54] - 1).max() < 0.02


def test_noise_quantisation_load_and_change():
    faults = {
        "noise": 0.02,
        "input_resolution": 0.25,
        "load": 3.0,
        "load_time": 5.0,
        "change.factors.B": 0.5,
        "change.time": 12.0,
    }
    data = jaxirl.run(STEP.set(faults, process_noise=[0, 0.1])).data
    assert float((data.measurement - data.y).std()) == pytest.approx(0.02, rel=0.1)
    assert not (data.u % 0.25).any() and float(abs(data.u - data.command).max()) <= 0.125
    A, B = hold(*MOTOR[:2], 0.05)
    k = np.arange(400)[:, None]
    driven = (data.u.values + 3 * (k >= 100)) * np.where(k >= 240, 0.5, 1)
    left = data.x.values[1:] - (data.x.values @ A.T + driven @ B.T)[:-1]
    assert np.abs(left[:, 0]).max() < 1e-12
    assert left[:, 1].std() == pytest.approx(0.1 * 0.05**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("reference", "expected"),
    [
        ({"kind": "step", "start": 0.3, "amplitude": -2, "offset": 1}, lambda t: np.where(t > 0.29, -1, 1)),
        ({"kind": "ramp", "amplitude": 0.5}, lambda t: 0.5 * t),
        ({"kind": "sine", "frequency": 0.2}, lambda t: np.sin(0.4 * np.pi * t)),
        ({"kind": "square", "frequency": 0.5}, lambda t: scipy.signal.square(np.pi * (t + 1e-9))),
        (([0, 1, 7], [0, 2, -1]), lambda t: np.interp(t, [0, 1, 7], [0, 2, -1])),
        (jnp.tanh, np.tanh),
    ],
)
def test_references(reference, expected, x64):
    simulation = jaxirl.Scenario(STEP, reference=reference).build()
    np.testing.assert_allclose(
        simulation.reference.sample(simulation.times)[:, 0], expected(0.05 * np.arange(400)), atol=1e-12
    )


def test_baselines_run_on_the_same_plants():
    compared = jaxirl.compare(plant=MOTOR, laws=["lqg", "mrac"], runs=16, progress=False)
    assert (compared.table.failure_rate == 0).all() and (compared.table.settling_time < 5).all()
    assert compared.study.data.parameters.dims == ("run", "parameter")
    assert "zero" in jaxirl.compare(laws=["lqg", "mrac"], runs=16, progress=False).skipped["mrac"]


def test_mrac_follows_its_model_and_adapts():
    nominal = jaxirl.run(plant=MOTOR, law="mrac", bandwidth=2, dt=0.05)
    pole = np.exp(-2 * 2 * 0.05)
    wanted = scipy.signal.lfilter([0, (1 - pole) ** 2], np.poly([pole, pole]), np.ones(50))
    np.testing.assert_allclose(nominal.data.y[:50, 0], wanted, atol=1e-9)
    report = jaxirl.run(
        plant=(MOTOR[0], [[0], [1.4]], MOTOR[2]), model=MOTOR, law="mrac", bandwidth=2, dt=0.05
    ).to_dict()
    assert report["tracks"] and not report["frozen_tracks"]


@pytest.mark.parametrize("law", ["projection", "least-squares"])
def test_own_loop_reproduces_run_across_a_save(law, tmp_path):
    run, controller = jaxirl.run(law=law), jaxirl.Controller(law=law)
    (A, B, C), x, inputs = PAPER_PLANT, np.zeros(3), []
    for k, reference in enumerate(run.data.reference.values[:400]):
        if k == 130:
            controller.save(tmp_path / "state.npz")
            controller = jaxirl.Controller.load(tmp_path / "state.npz")
        inputs.append(controller.step(C @ x, reference))
        x = scipy.integrate.solve_ivp(
            lambda t, x: A @ x + B @ inputs[-1], (0, controller.dt), x, rtol=1e-12, atol=1e-14
        ).y[:, -1]
    np.testing.assert_allclose(inputs, run.data.u[:400], atol=1e-6 * float(abs(run.data.u).max()))
    with pytest.raises(jaxirl.InputError, match="finite"):
        controller.step(np.nan, 1)
    assert controller.samples == 400
