"""The user's own controllers, against python-control and published problems."""

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import MASS, MOTOR, TWO_INPUTS, simulate

import jaxirl

s = control.tf("s")
TWO_LOOPS = control.ss(np.diag([0, -0.01]), np.eye(2), [[0.8, 0.1], [-0.2, 1.0]], [[0.5, 0], [0.1, 0.3]])
PID = {"kp": 20, "ki": 40, "kd": 0.5, "derivative_filter": 0.05}


def study(*arguments, **options):
    return jaxirl.study(*arguments, progress=False, **options)


def closed(plant, law, dt):
    law = control.ss(law) if law.dt else control.ss(law).sample(dt, "tustin")
    return control.feedback(control.ss(*plant, 0).sample(dt) * law, np.eye(len(plant[2])))


@pytest.mark.parametrize(
    ("plant", "given", "law"),
    [
        (MOTOR, PID, 20 + 40 / s + 0.5 * s / (0.05 * s + 1)),
        (MOTOR, {"num": [30, 60], "den": [0.1, 1, 0]}, (30 * s + 60) / (0.1 * s**2 + s)),
        (MOTOR, *[control.tf([10, -9.5], [1, -1], 0.02)] * 2),
        (TWO_INPUTS, TWO_LOOPS, TWO_LOOPS),
    ],
    ids=["pid", "transfer function", "discrete", "two inputs"],
)
def test_responses_match_python_control(plant, given, law):
    scenario = jaxirl.Scenario(plant=plant, controller=given, dt=0.02, duration=6)
    y = np.asarray(simulate(scenario.build(), signals=True).signals["y"]).T
    expected = control.forced_response(closed(plant, law, 0.02), 0.02 * np.arange(300), np.ones_like(y), squeeze=False)
    np.testing.assert_allclose(y, expected.outputs, atol=1e-9)
    assert "r − y" in repr(scenario)


def test_the_share_of_stable_loops_and_a_sweep_of_a_gain():
    found = study(
        plant=MOTOR, controller=PID, dt=0.02, duration=6, spread=1.2, runs=100, sweep={"controller.ki": [40, 400]}
    )
    for share, ki in zip(found.shares().not_unstable, (40, 400), strict=True):
        law = 20 + ki / s + 0.5 * s / (0.05 * s + 1)
        loops = [
            closed(([[a, b], [c, d]], [[0], [e]], MOTOR[2]), law, 0.02)
            for a, b, c, d, e in found.data.parameters.values
        ]
        assert 0 < share == np.mean([np.abs(loop.poles()).max() <= 1 + 1e-6 for loop in loops]) < 1


def test_anti_windup():
    scenario = jaxirl.Scenario(plant=MOTOR, controller=PID, dt=0.02, duration=6, saturation=11)
    held, wound = (simulate(scenario.set(anti_windup=on).build()).measures["overshoot"] for on in (True, False))
    assert float(held[0]) < 2 < 8 < float(wound[0])


class Rohrs:
    def init(self, key):
        return {"model": 0.0, "weights": jnp.array([1.14, -0.65])}

    def step(self, state, y, r, dt):
        signals, error = jnp.concatenate([r, y]), y[0] - state["model"]
        model = state["model"] + (1 - jnp.exp(-3 * dt)) * (r[0] - state["model"])
        return {"model": model, "weights": state["weights"] - dt * error * signals}, state["weights"] @ signals


def test_rohrs_counterexample():
    def final_gain(size, frequency, duration):
        scenario = jaxirl.Scenario(plant=([458], np.polymul([1, 1], [1, 30, 229])), controller=Rohrs(), dt=1e-4)
        reference = {"kind": "sine", "offset": 0.3, "amplitude": size, "frequency": frequency / (2 * np.pi)}
        outcome = jaxirl.simulate(scenario.set(reference=reference, duration=duration).build())
        return float(outcome.state["own"]["weights"][1]) if outcome.bounded else -np.inf

    assert final_gain(1.85, 16.1, 0.99 * 20.36) > -17.03 > final_gain(1.85, 16.1, 1.01 * 20.36)
    assert -17.03 < final_gain(2, 8, 100) < 0.5


def test_two_masses_and_a_spring():
    plant = {"num": [1], "den": ["m1*m2/k", 0, "m1 + m2", 0, 0], "parameters": {"m1": 1, "m2": 1, "k": 1}}
    law = 100 * ((s + 1) / (0.001 * s + 1)) ** 3
    found = jaxirl.margins(plant=plant, controller=law, dt=5e-6, duration=1e-3, stable=True, progress=False)
    assert found.spread == pytest.approx(2.886, rel=0.01)


def test_landaus_three_loads():
    loads = [
        control.tf([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642], 0.05),
        control.tf([0.10276, 0.18123], [1, -1.99185, 2.20265, -1.84083, 0.89413], 0.05),
        control.tf([0.06408, 0.10407], [1, -2.09679, 2.31962, -1.93353, 0.87129], 0.05),
    ]
    law = control.tf([0.004, 0], [1, -1], 0.05)
    found = study(plants=loads, controller=law, duration=150, transients=True).data
    for run, load in enumerate(loads):
        loop = control.feedback(load * law)
        y = np.asarray(control.step_response(loop, 0.05 * np.arange(3000)).outputs)
        info = control.step_info(y, 0.05 * np.arange(3000), yfinal=1)
        expected = [np.abs(loop.poles()).max(), np.sqrt(np.mean((1 - y) ** 2)), info["SettlingTime"]]
        assert [found[name][run] for name in ("spectral_radius", "overall_rmse", "settling_time")] == pytest.approx(
            expected
        )


def test_margins_without_learning_are_the_linear_ones(tmp_path):
    scenario = jaxirl.Scenario(plant=MASS, controller={"kp": 2.0, "ki": 1.0}, dt=0.05, duration=20, stable=True)
    found = jaxirl.margins(scenario, progress=False)
    loop = control.tf(1, [1, 0.8, 2]).sample(0.05) * (2 + 1 / s).sample(0.05, "tustin")
    gain, phase, _, crossover = control.margin(control.frd(loop, np.geomspace(0.1, 60, 2000), smooth=True))
    assert [found.gain[1], found.delay] == pytest.approx([gain, np.radians(phase) / crossover], rel=0.02)
    assert "upper bound" in repr(found) and found.to_dict()["frozen"]["delay"] == found.delay
    found.save(tmp_path, figures=None)
    assert not jaxirl.run(tmp_path / "failing-spread.toml").meets


def test_tuning_a_poor_pi_controller_to_its_requirements():
    wanted = {"overshoot": 10, "settling_time": 2.0}
    poor = jaxirl.Scenario(plant=MOTOR, controller={"kp": 2.0, "ki": 3.0}, requirements=wanted, dt=0.02, duration=6)
    report = jaxirl.tune(poor, progress=False).to_dict()
    assert report["before"]["meets"] < 0.05 and report["tuned"]["meets"] >= 0.95
    unstable = jaxirl.tune(poor.set({"controller.ki": 3000.0}), steps=60, progress=False).to_dict()
    assert unstable["before"]["bounded"] < 0.05 and unstable["tuned"]["meets"] >= 0.95


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def init(self, key):
        return jnp.zeros(1)

    def step(self, total, y, r, dt):
        return total + dt * (r - y), 10 * self.layers(jnp.concatenate([r - y, total]))


def test_a_network_is_tuned_and_stepped_and_saved(tmp_path):
    network = Network(eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(0)))
    scenario = jaxirl.Scenario(plant=MOTOR, controller=network, dt=0.05, duration=5)
    tuned = jaxirl.tune(scenario, steps=40, batch=16, test_runs=64, progress=False)
    assert tuned.to_dict()["tuned"]["median_rmse"] < 0.1 * tuned.to_dict()["before"]["median_rmse"]
    signals, controller = (
        simulate(tuned.scenario.build(), signals=True).signals,
        jaxirl.Controller(tuned.scenario),
    )
    for k, y in enumerate(np.asarray(signals["y"])[:6]):
        if k == 3:
            controller.save(tmp_path / "state.npz")
            controller = jaxirl.Controller.load(tmp_path / "state.npz", tuned.scenario)
        assert controller.step(y, 1.0) == pytest.approx(np.asarray(signals["u"])[k])


def test_compare_has_own_and_pid_on_one_length_of_run():
    slow = jaxirl.Scenario(plant=MOTOR, controller={"kp": 0.5, "ki": 0.3})
    found = jaxirl.compare(slow, laws=["pid", "own"], runs=16, progress=False)
    assert found.table.failure_rate.tolist() == [0, 0] and found.learning_paid is None
    assert found.table.settling_time["pid"] < found.table.settling_time["own"] / 10
    assert found.study.scenario.to_dict()["simulation"]["duration"] == slow.choices["simulation.duration"]
    with pytest.raises(jaxirl.InputError, match="no pid"):
        jaxirl.compare(plant=([1], [1, 0, 0, 0, 0]), laws=["pid"])


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (MOTOR, TWO_LOOPS, "controller has 2 inputs"),
        (MOTOR, s**2 + 1, "improper"),
        (control.tf(1, [1, -0.5], 0.1), control.tf(1, [1, -1], 0.2), "must agree"),
        (control.tf([1, 2], [1, 1]), {"kp": 1}, "algebraic loop"),
        (MOTOR, Rohrs, "Give an instance"),
    ],
)
def test_a_faulty_controller_is_named(plant, controller, message):
    with pytest.raises(jaxirl.InputError, match=message):
        jaxirl.Scenario(plant=plant, controller=controller).build()


def test_a_reversed_sign_is_pointed_out():
    assert "sign reversed" in repr(jaxirl.Scenario(plant=MOTOR, controller={"kp": -20, "ki": -40}))
