"""What learning buys: each law on twelve published plants, with automatic settings, a step and 1% sensor noise.

    python scripts/learning_table.py FOLDER [laws] [long] [change] [constant] [--only LAW,LAW]

FOLDER holds the plants as NAME.json. Each part prints a Markdown table of 64 runs a cell, or of 32 for the longest.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxirl
from jaxirl._loop.step_response import SETTLING_BAND

PLANTS = (
    "ctms_aircraft_pitch", "ctms_dc_motor_speed", "ctms_dc_motor_position", "carex_double_integrator",
    "compleib_dis2", "compleib_he1", "compleib_psm", "f16_short_period", "jiang_diesel_engine",
    "quadruple_tank_minimum_phase", "vrabie_power_system_nominal", "pvtol",
)  # fmt: skip
LAWS = ("frozen", "lqg", "projection", "robust-projection", "least-squares", "guarded")
FAIR = {"spread": 0.1}
WRONG = {"uncertainty.parameters": {"A": {"relative": 0.2}, "B": {"relative": 4.0, "distribution": "log-uniform"}}}


def runs(scenario: jaxirl.Scenario, law: str, settings: dict[str, Any], longer: int = 1, count: int = 64) -> Any:
    scenario = scenario.set(settings, law=law)
    if longer > 1:
        scenario = scenario.set(duration=longer * scenario.choices["simulation.duration"])
    return jaxirl.study(scenario, runs=count, stability=False, transients=True, progress=False).data


def show(*cells: Any, header: bool = False) -> None:
    print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|", flush=True)
    if header:
        print("| --- " * len(cells) + "|")


def below(shares: list[float], level: float) -> str:
    return (
        ", ".join(f"{name} {share:.2f}" for name, share in zip(PLANTS, shares, strict=True) if share < level) or "none"
    )


def laws(scenarios: list[jaxirl.Scenario], chosen: list[str]) -> None:
    show(
        "Law",
        "Tracks, fair",
        "Tracks, wrong",
        "Whole-run RMSE",
        "Overshoot (%)",
        "Fair under 0.95",
        "Wrong under 0.8",
        header=True,
    )
    for law in chosen or LAWS:
        fair, wrong = ([runs(scenario, law, model) for scenario in scenarios] for model in (FAIR, WRONG))
        shares = [[float(data.tracks.mean()) for data in found] for found in (fair, wrong)]
        medians = [np.median([np.median(data[name]) for data in fair]) for name in ("overall_rmse", "overshoot")]
        show(law, *np.mean(shares, axis=1), *medians, below(shares[0], 0.95), below(shares[1], 0.8))


def long(scenarios: list[jaxirl.Scenario], chosen: list[str]) -> None:
    show("Law", "Tracks, fair, at 20 times the duration", "Under 0.95", header=True)
    for law in chosen or ("frozen", "robust-projection"):
        shares = [float(runs(scenario, law, FAIR, 20).tracks.mean()) for scenario in scenarios]
        show(law, np.mean(shares), below(shares, 0.95))


def change(scenarios: list[jaxirl.Scenario], chosen: list[str]) -> None:
    """B is multiplied half way through by the first factor that fails at least half of the frozen runs."""
    show("Plant", "Factor on B", "Frozen runs that fail", "Of those, guarded tracks", header=True)
    for name, scenario in zip(PLANTS, scenarios, strict=True):
        for factor in (2, 3, 5, 8, 12, 20, -1):
            settings = FAIR | {"change.factors.B": factor}
            if (failed := ~runs(scenario, "frozen", settings).tracks.values).mean() >= 0.5:
                show(name, factor, failed.sum(), runs(scenario, "guarded", settings).tracks.values[failed].mean())
                break


def constant(scenarios: list[jaxirl.Scenario], chosen: list[str]) -> None:
    """A run has burst if it tracks at the usual duration, and is ever off by a quarter of the step after that."""
    show("Plant", "Guarded runs that track, wrong model", "Of those, burst in 100 times the duration", header=True)
    for name, scenario in zip(PLANTS, scenarios, strict=True):
        tracks = runs(scenario, "guarded", WRONG, count=32).tracks
        longer = runs(scenario, "guarded", WRONG | {"settling_time": scenario.choices["simulation.duration"]}, 100, 32)
        burst = ~(longer.shortfall * SETTLING_BAND <= 0.25)  # The shortfall is the largest late error, in bands.
        show(name, int(tracks.sum()), int((tracks & burst).sum()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (laws, long, change, constant)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--only", type=lambda text: text.split(","), default=[])
    given = parser.parse_args()
    for part in given.parts or parts:
        parts[part]([jaxirl.Scenario(plant=given.folder / f"{name}.json", noise=0.01) for name in PLANTS], given.only)
        print()
