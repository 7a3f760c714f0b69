"""Names and units, reports in a browser, `explore`, `init` and `check`."""

import json
import re
import shlex
import shutil
import sys
import xml.etree.ElementTree

import control
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxirl
from jaxirl._api import check
from jaxirl._cli.main import execute
from jaxirl._study import self_test

OVEN = """
[plant]
name = "<b>x</b>"
A = [["-1/tau"]]
B = [["K/tau"]]
C = [[1]]
parameters = { K = 2.0, tau = 1.0 }
inputs = ["<script>alert(1)</script> [kW]"]
outputs = ["$heat$\\u0007 [K]"]
[controller]
kp = 0.3
ki = 1.0
[simulation]
dt = 0.05
duration = 15
[requirements]
overshoot = 5
"""
COMMANDS = {
    "run": "--figures svg --csv",
    "study": "--runs 64 --sweep spread=0.1,0.5",
    "compare": "--runs 16 --laws own,pid",
    "tune": "--steps 2 --test-runs 64",
    "stress": "--steps 4",
    "margins": "",
}
PAIR = control.ss(
    -np.eye(2), np.eye(2), np.diag([1000, 0.01]), 0, inputs=["gas [kg/s]", "acid"], outputs=["T [K]", "pH"]
)


def test_every_report_in_a_browser(tmp_path, monkeypatch):
    """One test, so that the commands share their compilations."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "oven.toml").write_text(OVEN)
    for command, options in COMMANDS.items():
        assert execute([command, "oven.toml", *options.split(), "--out", command]) == 0
    texts = (tmp_path / "run/outputs.svg").read_text(), (tmp_path / "run/run.csv").read_text()
    assert xml.etree.ElementTree.fromstring(texts[0]) is not None and all(
        "$heat$\\x07" in x.replace("\\$", "$") for x in texts
    )

    path = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page, events = (
            playwright.chromium.launch(executable_path=path).new_page(viewport={"width": 400, "height": 800}),
            [],
        )
        page.on("request", lambda request: events.append(request.url) if not request.url.startswith("data:") else None)
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(str(event)))
        for command in COMMANDS:
            address = (tmp_path / command / "report.html").as_uri()
            events.clear()
            page.goto(address)
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) >= 3 and min(widths) > 500 and events == [address], command
            assert page.inner_text("h1").startswith("<b>x</b>") and not page.query_selector("b, script")
            assert page.inner_text("h2") == "Requirements" and f"jaxirl {command} scenario.toml" in page.inner_text(
                "body"
            )
            assert page.evaluate("document.documentElement.scrollWidth") <= 400

        # The page alone is enough to repeat the study.
        page.goto((tmp_path / "study/report.html").as_uri())
        (tmp_path / "scenario.toml").write_text(page.locator("pre").first.inner_text())
        assert execute([*shlex.split(page.locator("pre").last.inner_text())[1:], "--no-plots", "--out", "again"]) == 0
    assert jaxirl.load("again").data.equals(jaxirl.load("study").data) and not (tmp_path / "again/report.html").exists()


def test_names_and_units_reach_every_result(tmp_path):
    scenario = jaxirl.Scenario(plant=PAIR, law="lqg", amplitude=[500, 0.01], tracked_outputs=["T", "pH"], duration=20)
    run = jaxirl.run(scenario.set({"reference.amplitude[pH]": 0.02}))
    assert [output["name"] for output in run.to_dict()["outputs"]] == ["T", "pH"] and re.search(
        r"kg/s \(gas\)", repr(run)
    )
    assert run.to_control().input_labels == ["T", "pH", "T_reference", "pH_reference"]
    assert run.to_pandas().iloc[-1][["T [K]", "pH reference", "acid"]].tolist() == pytest.approx(
        [500, 0.02, 2], rel=1e-3
    )
    run.save(tmp_path, figures=None)
    y = jaxirl.load(tmp_path).data.y
    assert y.sel(output_name="pH").values.tolist() == y.sel(output=1).values.tolist() and y.output_unit[0] == "K"
    given = plt.subplots()[1]
    assert run.plot(ax=given) is given and [ax.get_ylabel() for ax in given.figure.axes] == ["T [K]", "pH"]

    uncertain = {"parameters": {"C[pH,1]": {"relative": 0.5}}}
    found = jaxirl.study(scenario, uncertainty=uncertain, runs=4, stability=False, progress=False)
    table = found.to_pandas()
    pooled = np.sqrt((table["tracking_rmse of T [K]"] ** 2 + table["tracking_rmse of pH"] ** 2) / 2)
    np.testing.assert_allclose(pooled, table.tracking_rmse)
    assert "Tracked: T [K], pH." in repr(found) and "plant.C[1,1]" in table
    with pytest.raises(jaxirl.InputError, match="none of the outputs is named 'flow'"):
        scenario.set(tracked_outputs=["flow"]).build()


def test_sliders_agree_with_a_study_and_compile_nothing(compilations):
    plant = {"num": ["K"], "den": [2, 1], "dead_time": 0.4, "parameters": {"K": 1.0}}
    scenario = jaxirl.Scenario(plant=plant, controller={"kp": 1.5, "ki": 1.0}, dt=0.1, duration=20, overshoot=25)
    explorer = jaxirl.explore(scenario, runs=64)
    before, moves = explorer.verdict, {"spread": 0.3, "noise": 0.01, "plant.K": 1.5, "controller.ki": 1.6}
    compilations.clear()
    for name, value in moves.items():
        explorer.sliders[name].value = value
    assert not compilations and explorer.verdict != before and "image/png" in explorer._repr_mimebundle_()
    expected = jaxirl.study(scenario.set(moves), runs=64, progress=False)
    assert f"{expected.shares().meets[0]:.1%} meet" in explorer.verdict
    np.testing.assert_allclose(explorer.bands.y, expected.bands().y, atol=1e-9)


def test_sliders_on_the_papers_example(monkeypatch):
    explorer = jaxirl.explore(runs=64)
    assert list(explorer.sliders) == ["sigma", "alpha", "spread", "noise"] and explorer.verdict.startswith("100.0%")
    explorer.sliders["sigma"].value = 2.5
    assert explorer.verdict.startswith("0.0%")
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(jaxirl.InputError, match="pip install ipywidgets"):
        jaxirl.explore()


def test_init_writes_a_scenario_and_never_overwrites(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my 'plant'.json").write_text('{"A": [[-3]], "B": [[1]]}')
    assert execute(["init"]) == execute(["init", "my 'plant'.json", "--out", "rig/own.toml"]) == 0
    assert jaxirl.Scenario("scenario.toml").build().steps and jaxirl.Scenario("rig/own.toml").build().plant.A == -3
    before = (tmp_path / "scenario.toml").read_text()
    assert execute(["init", "pendulum"]) == 2 and "exists already" in capsys.readouterr().err
    assert (tmp_path / "scenario.toml").read_text() == before
    assert execute(["init", "absent.mat", "--out", "other.toml"]) == 2 and not (tmp_path / "other.toml").exists()


def test_check_passes_here_and_fails_on_a_device_that_errs(monkeypatch, capsys):
    monkeypatch.setattr(check, "LAWS", {"pid": check.LAWS["pid"]})
    assert execute(["check", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (
        report["ok"] and report["laws"]["pid"]["steps_per_second"] > 0 and len(report["devices"]) == jax.device_count()
    )
    honest = self_test._on_the_cpu
    monkeypatch.setattr(self_test, "_on_the_cpu", lambda *arguments: honest(*arguments) * (1 + 1e-4))
    assert execute(["check"]) == 1 and "Do not trust" in capsys.readouterr().out
