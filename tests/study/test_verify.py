import json
import re
import shlex
import xml.etree.ElementTree as xml

import numpy as np
import pytest
import scipy.stats

import jaxirl
from jaxirl._cli.main import execute
from jaxirl._study.verification import Claim

# The input starts at 1 and ends at 1/K, so a limit on it is met exactly if K is large enough.
KNOWN = {
    "plant": {"num": ["K"], "den": [1, 1], "parameters": {"K": 0.4}},
    "controller": {"kp": 1.0, "ki": 1.0},
    "simulation": {"dt": 0.25, "duration": 100},
    "uncertainty": {"parameters": {"K": {"between": [0.25, 0.5]}}},
    "requirements": {"share": 0.9, "confidence": 0.9},
}
# The controller S·u = T·r − R·y was found by a random search on these three plants.
R = [0.1329, -0.4851, 0.3733, -0.0397, 0.0016, -0.0227, 0.1076]
S = [1.0, -0.6971, -0.3809, 0.441, -0.2428, -0.2943, 0.1741]
T = [0.0679, 0, 0, 0, 0, 0, 0]
LANDAU = f"""
[plant]
num = [0.28261, 0.50666]
den = [1, -1.41833, 1.58939, -1.31608, 0.88642]
dt = 0.05
[controller]
reads = "outputs and reference"
num = [[{[-each for each in R]}, {T}]]
den = [[{S}, {S}]]
dt = 0.05
[uncertainty]
spread = 0
[requirements]
rise_time = 1.0
overshoot = 10
delay_margin = 0.04
[[cases]]
name = "no load"
[[cases]]
name = "half <load>"
set = {{ "plant.num" = [0.10276, 0.18123], "plant.den" = [1, -1.99185, 2.20265, -1.84083, 0.89413] }}
[[cases]]
name = "full load"
set = {{ plant.num = [0.06408, 0.10407], plant.den = [1, -2.09679, 2.31962, -1.93353, 0.87129] }}
"""


def with_true_share(share, **settings):
    return jaxirl.verify(KNOWN, peak_input=1 / (0.5 - 0.25 * share), progress=False, **settings)


def test_the_published_run_counts():
    assert [Claim(0.99865, 0.9).runs_to_pass(failures) for failures in range(3)] == [1705, 2880, 3941]


def test_the_three_answers_and_their_bounds():
    found = [with_true_share(share) for share in (0.97, 0.8)]
    assert [each.verdict for each in found] == ["pass", "fail"] and found[0] and not found[1]
    (case,) = found[0].to_dict()["cases"]
    bound = scipy.stats.beta.ppf(0.1, case["runs"] - case["failures"], case["failures"] + 1)
    assert case["lower_bound"] == pytest.approx(bound) and case["failures"] == pytest.approx(31, abs=15)
    assert not found[1].replay().meets
    few = with_true_share(1.01, runs=10).to_dict()
    assert few["verdict"] == "undecided" and few["cases"][0]["runs_needed"] == 22


def test_a_share_just_under_the_stated_one_seldom_passes():
    data = jaxirl.study(KNOWN, peak_input=1 / (0.5 - 0.25 * 0.899), runs=500 * 200, progress=False).data
    failures = (~data.meets.values).reshape(500, 200).sum(axis=1)
    assert failures.mean() / 200 == pytest.approx(0.101, abs=0.003)
    assert np.mean([Claim(0.9, 0.9).bounds(count, 200)[0] >= 0.9 for count in failures]) <= 0.1


def test_every_case_gets_the_controller_of_the_scenario_itself():
    case = {"name": "hot", "set": {"plant.K": 7.5, "noise": 0.01, "amplitude": 5.0}}
    scenario = jaxirl.Scenario({"plant": KNOWN["plant"], "cases": [case]}, law="frozen")
    found = jaxirl.verify(scenario, runs=8, progress=False)
    ours, theirs = (each.build().parameters() for each in (found.studies["hot"].scenario, scenario))
    assert (ours["plant.K"], ours["reference.amplitude"]) == (7.5, 5.0)
    assert all(np.array_equal(ours[name], x) for name, x in theirs.items() if "actor" in name or "model" in name)
    assert "No requirements.share was stated, so 0.99 is assumed." in found.to_dict()["notes"]


def test_a_loop_that_tracks_and_is_unstable_fails():
    found = jaxirl.verify(runs=16, spread=0.01, progress=False).to_dict()
    assert found["verdict"] == "fail" and found["cases"][0]["requirements"]["tracking"]["failures"] == 0


def test_landaus_three_loads_from_the_command_line(tmp_path, capsys, monkeypatch):
    import control

    monkeypatch.chdir(tmp_path)
    (tmp_path / "landau.toml").write_text(LANDAU)
    assert execute(["verify", "landau.toml", "--json", "--no-plots"]) == 0
    cases = json.loads(capsys.readouterr().out)["cases"]
    assert [(case["verdict"], case["runs"]) for case in cases] == [("pass", 1)] * 3
    plant = control.tf([0.06408, 0.10407], [1, -2.09679, 2.31962, -1.93353, 0.87129], 0.05)
    loop = control.feedback(plant * control.tf([1, *T[1:]], S, 0.05), control.tf(R, [1, *T[1:]], 0.05)) * T[0]
    step = control.step_info(loop, T=np.arange(2000) * 0.05)
    found = {name: each["worst"] for name, each in cases[2]["requirements"].items() if "worst" in each}
    assert [found["rise_time"], found["overshoot"]] == pytest.approx([step["RiseTime"], step["Overshoot"]], abs=0.05)

    stricter = ["--set", "delay_margin=0.1", "--json", "--out", "out", "--junit", "gate.xml"]
    assert execute(["verify", "landau.toml", *stricter]) == 3
    assert [case["verdict"] for case in json.loads(capsys.readouterr().out)["cases"]] == ["fail", "pass", "pass"]
    assert [test.get("name") for test in xml.parse("gate.xml").iter("testcase")][1] == "half <load>"
    assert "half &lt;load&gt;" in (tmp_path / "out/report.html").read_text()
    assert execute(["replay", "out", "--json", "--no-plots"]) == 0
    assert json.loads(capsys.readouterr().out)["requirements"]["delay_margin"]["met"] is False


def test_what_a_case_sets_is_felt_or_refused(tmp_path):
    with pytest.raises(jaxirl.InputError, match="In the case 'hot': setting K changes nothing"):
        jaxirl.verify(KNOWN | {"cases": [{"name": "hot", "set": {"plant.K": 0.3}}]})
    (tmp_path / "reversed.json").write_text('{"num": [-1], "den": [1, 1]}')
    cases = [{"name": "usual"}, {"name": "reversed", "set": {"plant.file": "reversed.json"}}]
    jaxirl.Scenario(KNOWN | {"cases": cases, "uncertainty": {"spread": 0}}).save(tmp_path / "both.toml")
    found = jaxirl.verify(tmp_path / "both.toml", progress=False).to_dict()
    assert [case["verdict"] for case in found["cases"]] == ["pass", "fail"]


@pytest.mark.parametrize("key", ["plant.k", "sigma_critic"])
def test_a_case_that_sets_what_nothing_reads_is_refused(key):
    with pytest.raises(jaxirl.InputError, match=f"nothing reads .*{key.split('.')[-1]}"):
        jaxirl.verify(KNOWN | {"cases": [{"name": "hot", "set": {key: 1.5}}]})


def test_a_parameter_that_no_formula_has_is_named():
    assert any(
        "Not used" in note and "parameters.k" in note for note in jaxirl.Scenario(KNOWN).set({"plant.k": 2}).notes
    )


def test_the_runs_that_would_settle_it_are_more_than_those_that_did_not():
    claim = Claim(0.9, 0.95)
    needed = claim.runs_to_settle(0.09, 200)
    assert claim.bounds(0.09 * needed, needed)[0] >= 0.9 > claim.bounds(0.09 * (needed - 50), needed - 50)[0]


def test_a_pass_with_some_failures_reads_as_one_and_can_be_replayed(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = [{"name": f"the operating point with the number {number}"} for number in range(5)]
    jaxirl.Scenario(KNOWN | {"cases": cases}, peak_input=1 / (0.5 - 0.25 * 0.97)).save("known.toml")
    assert execute(["verify", "known.toml", "--runs", "256", "--out", "my folder", "--no-plots"]) == 0
    text = capsys.readouterr().out
    assert "at least 90% of plants, with 90% confidence" in text.splitlines()[0] and "NOT MET" not in text
    assert max(map(len, text.partition("\nController")[0].splitlines())) <= 100
    assert "kp = 1, ki = 1" in text
    command = shlex.split(re.search(r"jaxirl replay .*", text)[0])
    assert execute([*command[1:], "--json", "--no-plots"]) == 0
    assert not json.loads(capsys.readouterr().out)["meets"]
