"""What learning buys: each law on published plants, with automatic settings.

    python scripts/learning_table.py [laws] [long] [change] [constant] [disturbed] [shaped] [loaded] [--only LAW,LAW]

Each part prints a Markdown table. disturbances.toml has the sizes for `disturbed` and `loaded`.
"""

import argparse
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

import jaxirl
from jaxirl._design.robustness import SETTLING_BAND

PLANTS = (
    "ctms_aircraft_pitch", "ctms_dc_motor_speed", "ctms_dc_motor_position", "carex_double_integrator",
    "compleib_dis2", "compleib_he1", "compleib_psm", "f16_short_period", "jiang_diesel_engine",
    "quadruple_tank_minimum_phase", "vrabie_power_system_nominal", "pvtol",
)  # fmt: skip
LAWS = ("frozen", "lqg", "projection", "robust-projection", "least-squares", "guarded")
SAFER = ("guarded", "robust-projection", "least-squares")
FAIR = {"spread": 0.1}
WRONG = {"uncertainty.parameters": {"A": {"relative": 0.2}, "B": {"relative": 4.0, "distribution": "log-uniform"}}}
SIZES = (1 / 3, 1, 3)
# Of the sine that is not declared, in shares of the bandwidth.
FREQUENCIES = (0.1, 0.5, 2.0)


DISTURBANCES = tomllib.loads(Path(__file__).with_name("disturbances.toml").read_text())


def noisy() -> Iterator[tuple[str, jaxirl.Scenario]]:
    return ((name, jaxirl.Scenario(plant=name, noise=0.01)) for name in PLANTS)


def with_load(name: str, size: float = 1.0) -> jaxirl.Scenario:
    given = DISTURBANCES[name]
    duration = given["duration"]
    return jaxirl.Scenario(plant=name, duration=duration, load=size * np.array(given["load"]), load_time=0.3 * duration)


def runs(scenario: jaxirl.Scenario, law: str, settings: dict[str, Any], longer: int = 1, count: int = 64) -> xr.Dataset:
    scenario = scenario.set(settings, law=law)
    if longer > 1:
        scenario = scenario.set(duration=longer * scenario.choices["simulation.duration"])
    return jaxirl.study(scenario, runs=count, stability=False, transients=True, progress=False).data


def show(*cells: Any, header: bool = False) -> None:
    print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|", flush=True)
    if header:
        print("| --- " * len(cells) + "|")


def below(shares: dict[str, float], level: float) -> str:
    return ", ".join(f"{name} {share:.2f}" for name, share in shares.items() if share < level) or "none"


def laws(only: list[str]) -> None:
    titles = "Tracks, fair", "Tracks, wrong", "Whole-run RMSE", "Overshoot (%)", "Fair under 0.95", "Wrong under 0.8"
    show("Law", *titles, header=True)
    for law in only or LAWS:
        fair, wrong = ({name: runs(each, law, model) for name, each in noisy()} for model in (FAIR, WRONG))
        shares = [{name: float(data.tracks.mean()) for name, data in found.items()} for found in (fair, wrong)]
        means = [np.mean(list(each.values())) for each in shares]
        medians = [np.median([np.median(data[x]) for data in fair.values()]) for x in ("overall_rmse", "overshoot")]
        show(law, *means, *medians, below(shares[0], 0.95), below(shares[1], 0.8))


def long(only: list[str]) -> None:
    show("Law", "Tracks, fair, at 20 times the duration", "Under 0.95", header=True)
    for law in only or ("frozen", "robust-projection"):
        shares = {name: float(runs(scenario, law, FAIR, 20).tracks.mean()) for name, scenario in noisy()}
        show(law, np.mean(list(shares.values())), below(shares, 0.95))


def change(only: list[str]) -> None:
    """B is multiplied half way through by the first factor that fails at least half of the frozen runs."""
    show("Plant", "Factor on B", "Frozen runs that fail", "Of those, guarded tracks", header=True)
    for name, scenario in noisy():
        for factor in (2, 3, 5, 8, 12, 20, -1):
            settings = FAIR | {"change.factors.B": factor}
            if (failed := ~runs(scenario, "frozen", settings).tracks.values).mean() >= 0.5:
                show(name, factor, failed.sum(), runs(scenario, "guarded", settings).tracks.values[failed].mean())
                break


def constant(only: list[str]) -> None:
    """A run has burst if it tracks at the usual duration, and is ever off by a quarter of the step after that."""
    show("Plant", "Guarded runs that track, wrong model", "Of those, burst in 100 times the duration", header=True)
    for name, scenario in noisy():
        tracks = runs(scenario, "guarded", WRONG, count=32).tracks
        longer = runs(scenario, "guarded", WRONG | {"settling_time": scenario.choices["simulation.duration"]}, 100, 32)
        burst = ~(longer.shortfall * SETTLING_BAND <= 0.25)  # The shortfall is the largest late error, in bands.
        show(name, int(tracks.sum()), int((tracks & burst).sum()))


def with_sine(scenario: jaxirl.Scenario, size: np.ndarray, share: float) -> jaxirl.Scenario:
    """The plant gets two states that add a sine to its inputs. The desired model knows nothing of them."""
    A, B, C = (np.array(jaxirl.inspect(scenario).to_dict()[name]) for name in "ABC")
    n, frequency = len(A), share * scenario.choices["learning.bandwidth"]
    whole = scipy.linalg.block_diag(A, [[0, frequency], [-frequency, 0]])
    whole[:n, n] = B @ size
    plant = {"A": whole, "B": np.pad(B, ((0, 2), (0, 0))), "C": np.pad(C, ((0, 0), (0, 2))), "x0": np.eye(n + 2)[-1]}
    widths = {"A": {"relative": np.pad(np.full((n, n), 0.05), (0, 2))}, "B": {"relative": 0.05}}
    settings = {"uncertainty.parameters": widths, "spread": None}
    return jaxirl.Scenario(scenario, plant=plant, model={"A": A, "B": B, "C": C}).set(settings)


def conditions(name: str) -> Iterator[tuple[str, jaxirl.Scenario]]:
    given = DISTURBANCES[name]
    calm = jaxirl.Scenario(plant=name, duration=given["duration"], spread=0.05)
    for size, share in zip(SIZES, FREQUENCIES[::-1], strict=True):
        gusts = size * np.array(given["process_noise"])
        yield "gusts", calm.set(process_noise=gusts)
        yield "holding", calm.set(process_noise=gusts / 10, amplitude=0)
        yield "load", with_load(name, size).set(spread=0.05)
        yield "sine", with_sine(calm, size * np.array(given["load"]), share)


def shapes(name: str) -> Iterator[tuple[str, jaxirl.Scenario]]:
    """At the input they have the size of the load, and at the outputs a fifth of the step."""
    given = DISTURBANCES[name]
    calm = jaxirl.Scenario(plant=name, duration=given["duration"], spread=0.05)
    bandwidth = calm.choices["learning.bandwidth"]
    kinds = {
        "step": {"start": 0.3 * given["duration"]},
        "sine": {"frequency": 0.5 * bandwidth / (2 * np.pi)},
        "square": {"frequency": 4 / given["duration"]},
        "noise": {"bandwidth": bandwidth},
    }
    for enters, size in {"input": given["load"], "output": 0.2}.items():
        for kind, shape in kinds.items():
            disturbance = {"enters": enters, "kind": kind, "amplitude": size} | shape
            yield f"{kind} at the {enters}", calm.set(disturbances=[disturbance])
    for radians in (2, 5, 9):
        second = {"amplitude": -10 * np.array(given["load"]), "start": kinds["step"]["start"] + radians / bandwidth}
        yield (
            "a large load after a small one",
            calm.set(disturbances=[kinds["step"] | {"amplitude": given["load"]}, second]),
        )


def shaped(only: list[str]) -> None:
    disturbed(only or ["guarded"], shapes)


def disturbed(only: list[str], conditions: Callable[[str], Iterator[tuple[str, jaxirl.Scenario]]] = conditions) -> None:
    """Each law beside the frozen start on 32 plants within 5%, at its worst over the plants and the sizes."""
    chosen = only or SAFER
    worst: dict[tuple[str, str], list[tuple[float, float, str]]] = {}
    for name in DISTURBANCES:
        for condition, scenario in conditions(name):
            data = jaxirl.study(scenario, runs=32, sweep={"law": ["frozen", *chosen]}, progress=False).data
            unstable = ((data.spectral_radius > 1 + 1e-6) | ~data.bounded).mean("run").values
            errors = data.overall_rmse.median("run").values
            for law, more, ratio in zip(chosen, unstable[1:] - unstable[0], errors[1:] / errors[0], strict=True):
                worst.setdefault((law, condition), []).append((100 * more, ratio, name))
    titles = "More runs unstable (points), mean", "at worst", "Median error over frozen's, median", "at worst"
    show("Law", "Condition", *titles, "Plants past 3 points or 1.2 times", header=True)
    for (law, condition), found in sorted(worst.items()):
        more, ratios, _ = zip(*found, strict=True)
        harmed = ", ".join(dict.fromkeys(name for points, ratio, name in found if points > 3 or ratio > 1.2))
        show(law, condition, np.mean(more), max(more), np.median(ratios), max(ratios), harmed or "none")


def loaded(only: list[str]) -> None:
    show("Law", "Tracks, wrong model and load step", "Under 0.8", header=True)
    for law in only or ("frozen", *SAFER):
        shares = {name: float(runs(with_load(name).set(noise=0.01), law, WRONG).tracks.mean()) for name in DISTURBANCES}
        show(law, np.mean(list(shares.values())), below(shares, 0.8))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (laws, long, change, constant, disturbed, shaped, loaded)}
    parser = argparse.ArgumentParser(description=__doc__)

    parser.add_argument("parts", nargs="*")
    parser.add_argument("--only", type=lambda text: text.split(","), default=[])
    options = parser.parse_args()
    for part in options.parts or parts:
        parts[part](options.only)
        print()
