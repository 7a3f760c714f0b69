"""Whatever is given changes the simulation, is refused or is named; and ordinary input is taken."""

import dataclasses
import json

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from oracles import simulate

import jaxirl

LAG = {"num": [3], "den": [2, 1]}
PI = {"plant": LAG, "controller": {"kp": 0.3, "ki": 0.2}, "simulation": {"dt": 0.1, "duration": 30}}


def study(*arguments, **options):
    return jaxirl.study(*arguments, runs=2, stability=False, progress=False, **options)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"sigma": 1.0}, "learning.sigma_critic, learning.sigma_actor"),
        ({"law": "frozen"}, "controller.kp, controller.ki"),
        ({"law": "projection", "probing_time": 3.0}, "learning.probing_time"),
        ({"frequency": 2.0}, "reference.frequency"),
        ({"anti_windup": False}, "controller.anti_windup"),
        ({"load": 1.0, "load_time": 45.0}, "imperfections.load_time = 45 s is too late"),
    ],
)
def test_a_key_without_effect_is_named(settings, named):
    assert named in " ".join(jaxirl.Scenario(PI, **settings).notes)
    assert "Not used" not in " ".join(jaxirl.Scenario(PI).notes)


def test_a_study_says_what_it_assumed_and_what_changed_nothing():
    text = repr(study(PI, sweep={"alarm": [1.0, 3.0]}))
    assert "20%, the default spread" in text and "The sweep of alarm changes nothing" in text
    plant = {"num": ["3 + b"], "den": [2, 1], "parameters": {"b": 0.0}}
    assert "b never varies" in repr(study(PI, plant=plant, uncertainty={"parameters": {"b": {"relative": 0.5}}}))


@pytest.mark.parametrize("uncertainty", [{"parameters": {"gain": {"between": [1, 2]}}}, {"plants": [{"gain": 2}]}])
def test_a_sweep_that_the_draws_would_undo_is_refused(uncertainty):
    with pytest.raises(jaxirl.InputError, match="plant.gain would change nothing"):
        study(PI, uncertainty=uncertainty, sweep={"plant.gain": [3, 30]})


def test_a_requirement_is_swept_by_its_short_name():
    found = study(PI, spread=0.01, sweep={"settling_time": [1, 25]})
    assert (
        [cell["meets"] for cell in found.to_dict()["cells"]] == [0, 1] and found.plot() and len(found.to_pandas()) == 4
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"Kp": 3, "Ti": 6, "Td": 0.5, "N": 5}, {"kp": 3, "ki": 0.5, "kd": 1.5, "derivative_filter": 0.1}),
        ({"Kp": 3, "Kd": 1, "Tf": 0.4, "Ts": 0.05}, {"kp": 3, "kd": 1, "derivative_filter": 0.4, "dt": 0.05}),
        ({"kp": 3, "ki": 1, "method": "zoh", "anti_windup": False}, None),
        ({"Kp": 3, "Tn": 6}, "Tn is not understood"),
        ({"Kp": 3, "Ki": 1, "Ti": 6}, "both Ki and Ti"),
    ],
)
def test_every_name_in_a_controller_file_counts(content, expected, tmp_path):
    (path := tmp_path / "gains.json").write_text(json.dumps(content))
    if isinstance(expected, str):
        with pytest.raises(jaxirl.InputError, match=expected):
            jaxirl.Scenario(plant=LAG, controller=path)
    else:
        assert jaxirl.Scenario(plant=LAG, controller=path).to_dict()["controller"] == {
            "name": "gains",
            **(expected or content),
        }


def test_a_number_sets_the_parameter_that_is_named_like_a_matrix():
    plant = {"A": [["-B/J"]], "B": [["1/J"]], "C": [[1]], "parameters": {"B": 0.5, "J": 2.0}}
    assert jaxirl.inspect(jaxirl.Scenario(plant=plant).set({"plant.B": 4.0})).to_dict()["A"] == [[-2]]


def test_python_objects_are_used_as_they_now_are():
    constants = {}

    def matrices(p):
        return [[-p["rate"]]], [[constants["gain"]]], [[1.0]]

    for constants["gain"] in (2.0, 5.0):
        scenario = jaxirl.Scenario(PI, plant=jaxirl.ParametricPlant(matrices, {"rate": 1.0, "spare": 3.0}))
        assert simulate(scenario.build()).measures["final_input"] == pytest.approx(1 / constants["gain"], rel=1e-3)
    assert "Not used: plant.parameters.spare" in " ".join(scenario.notes)


def test_equinox_modules_serve_as_plant_and_controller():
    class Drag(eqx.Module):
        coefficient: jax.Array

        def __call__(self, t, x, u, p):
            return u - self.coefficient * x**2

    class Proportional(eqx.Module):
        kp: float = 1.0
        kd: float = 1.0

        def init(self, key):
            return {}

        def step(self, state, y, r, dt):
            return state, self.kp * (r - y)

    plant = jaxirl.NonlinearPlant(Drag(jnp.array(0.25)), [2.0], [1.0])
    scenario = jaxirl.Scenario(plant=plant, controller=Proportional(), dt=0.1, duration=5).set({"controller.kp": 7.0})
    assert scenario.build().parameters()["controller.kp"] == 7 and "Not used: controller.kd" in " ".join(scenario.notes)


def test_a_delay_past_the_buffer_is_refused_or_invalid():
    simulation = jaxirl.Scenario(PI, sensor_delay=0.2).build()
    with pytest.raises(jaxirl.InputError, match="sensor.delay must lie from 0 to 0.8 s"):
        simulation.replace({"sensor.delay": 3.0})
    sensor = dataclasses.replace(simulation.imperfections.sensor, delay=np.asarray(3.0))
    assert not simulate(eqx.tree_at(lambda x: x.imperfections.sensor, simulation, sensor)).measures["valid"]


def test_a_controller_learns_past_the_duration_of_its_scenario():
    controller = jaxirl.Controller(plant=LAG, dt=0.1, duration=15, law="least-squares", forgetting=0.9)
    y, actors = 0.0, []
    for gain in (3, 1):
        for k in range(400):
            y += 0.05 * (gain * controller.step(y, k // 50 % 2)[0] - y)
        actors.append(controller.actors["model_following"])
    assert np.linalg.norm(actors[1] - actors[0]) > 0.1 * np.linalg.norm(actors[0])


def test_a_pure_dead_time():
    run = jaxirl.run(plant={"num": [0.5], "den": [1], "dead_time": 3}, controller={"ki": 0.4}, dt=0.02, duration=60)
    assert run.tracks and run.margins["gain"][1] == pytest.approx(np.pi / 6 / 0.2, rel=0.01)


@pytest.mark.parametrize("controller", [control.tf([2, 5, 3], [1, 0]), {"num": [4, 10, 6], "den": [2, 0]}])
def test_an_ideal_pid_gets_a_filter_and_a_note(controller):
    scenario = jaxirl.Scenario(plant={"num": [1], "den": [1, 2, 1]}, controller=controller)
    assert scenario.build().controller.own == {"kp": 5, "ki": 3, "kd": 2} and "filter" in " ".join(scenario.notes)


def test_entries_with_dead_times_share_an_unstable_pole():
    plant = {"num": [[2, 0.3], [0.1, 1]], "den": [1, -0.2], "dead_time": [[0.1, 0.3], [0.25, 0.15]]}
    run = jaxirl.run(plant=plant, controller={"kp": [0.6, 1.2], "ki": 0.2}, dt=0.05, duration=60)
    held = -0.2 * np.linalg.solve(plant["num"], [1, 1])
    assert run.spectral_radius < 1 and run.data.u.values[-1] == pytest.approx(held, rel=1e-3)
    with pytest.raises(jaxirl.InputError, match="differ only by their dead times"):
        jaxirl.Scenario(plant={"num": [[1], [2]], "den": [1, -0.2], "dead_time": [[0.1], [0.3]]}).build()


def test_clocks_go_on_past_a_day(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time", "level"], *([hours / 24, hours**2] for hours in (6, 24, 51.5))]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "long.xlsx")
    assert jaxirl.inspect(tmp_path / "long.xlsx").to_dict()["time"] == [0, 18 * 3600, 45.5 * 3600]
    for times in (["22:00:00", "23:30:00", "01:00:00"], ["10:00:00 PM", "11:30:00 PM", "1:00:00 AM"]):
        (tmp_path / "night.csv").write_text(
            "time,level\n" + "\n".join(f"{x},{len(x) * i * i}" for i, x in enumerate(times))
        )
        assert jaxirl.inspect(tmp_path / "night.csv").to_dict()["time"] == [0, 5400, 10800]
