"""One run."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxirl._api import pages, summaries
from jaxirl._api.result import PathLike, Reported
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._base.errors import InputError
from jaxirl._base.types import Array
from jaxirl._files import results
from jaxirl._files.writing import write_csv
from jaxirl._loop.protocol import Policy
from jaxirl._loop.roll_out import Recording
from jaxirl._loop.simulate import guarded_roll_out
from jaxirl._loop.simulation import Outcome, Simulation
from jaxirl._plots.page import Draw, Page, Section
from jaxirl._scenario.build import build, design
from jaxirl._scenario.labels import Label, Labels
from jaxirl._scenario.laws.registry import kind_of
from jaxirl._scenario.unused import given_keys
from jaxirl._study.single import run_in_full
from jaxirl._systems.ode import OdePlant
from jaxirl._verdict.judgement import judge
from jaxirl._verdict.linearisation import controller_matrices


class Run(Reported):
    """One run in full.

    Attributes:
        data: every signal and the weights over time, as in `run.nc`.
        status: "ok", "diverged", "solver failed" or "invalid plant".
        tracks: whether it is bounded, and every tracked output's error is within what is allowed for it.
        meets: whether it meets the scenario's requirements; with none stated, whether it tracks. One that is not
            decided is not met.
        margins: the final loop's `gain`, `phase`, `delay` and `disk` margins; None if its stability is not decided.
        tracking_rmse: over the last quarter.
        observer_rmse: over the last quarter.
        actors: each loop's final π, with μ = πF: the opposite sign to the K of u = −Kx.
        spectral_radius: of the whole loop under the final actors; on a nonlinear plant, at the final operating point.
    """

    def __init__(self, data: xr.Dataset, scenario: Scenario | None = None, state: Any = None) -> None:
        for name in [name for name in data.coords if str(name).endswith("_name") and name not in data.xindexes]:
            data = data.set_xindex(str(name))
        self.data, self._scenario, self._state = data, scenario, state
        self._facts = facts = json.loads(data.attrs["report"])
        self.status: str = facts["status"]
        self.tracks: bool = facts["tracks"]
        self.meets: bool = facts.get("meets", self.tracks)
        self.margins: dict[str, Any] | None = facts.get("margins")
        self.tracking_rmse: float = facts["tracking_rmse"]
        self.observer_rmse: float = facts["observer_rmse"]
        self.spectral_radius: float | None = facts["spectral_radius"]
        self.actors = {name: np.array(actor) for name, actor in facts["actors"].items()}

    @property
    def scenario(self) -> Scenario:
        """What was run. For a replay it has the study's nominal plant, and not this run's."""
        scenario = self._scenario or Scenario(json.loads(self.data.attrs["scenario"]))
        return scenario._under_rules(results.rules_of(self.data.attrs))

    def plot(self, figure: str = "outputs", ax: Any = None) -> Any:
        """Draw one figure and return its axes. Signals in other units get further axes below those.

        Args:
            figure: "outputs", "inputs", "loop" (the frequency response), "changeover" (of the guarded law), or one of
                the paper's five: "actors", "critics", "controls", "states", "errors".
            ax: where to draw; by default in a new figure.
        """
        from jaxirl._plots.style import axes

        figures = self._figures()
        if figure not in figures:
            raise InputError(f"figure must be one of {', '.join(figures)}, but is {figure!r}.")
        return figures[figure](axes(ax))

    def to_control(self) -> Any:
        """The controller under its final actors, as a discrete python-control system from [y, r] to u.

        Signals are deviations from the operating point. Probing and limits are left out. They carry the plant's
        names, if it has any, and the reference of `level` is `level_reference`.
        """
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control: pip install control") from None
        policy = self.scenario.build().controller
        with jax.enable_x64(True):
            if self._state is None and not (
                kind_of(self.scenario._specification.settings).actors_suffice
                and (self.actors or policy.frozen() is policy)
            ):
                raise InputError(
                    "This stored run does not hold all that it learnt. Run its scenario again, and export that."
                )
            state = self._state or _with_actors(policy, self.actors)
            (A, B), (C, D) = jax.device_get(controller_matrices(policy, state))
        labels, wiring = Labels.stored(self.data.attrs), policy.wiring

        def names(kind: str, indices: Sequence[int], symbol: str, ending: str = "") -> list[str]:
            if kind not in labels.given:
                return [f"{symbol}[{i}]" for i in range(len(indices))]
            # python-control keeps the dot for its own use.
            return [label.name.replace(".", "_") + ending for label in labels.at(kind, indices)]

        inputs = names("outputs", range(wiring.model.outputs), "y") + names(
            "outputs", wiring.tracked, "r", "_reference"
        )
        outputs = names("inputs", range(wiring.model.inputs), "u")
        return control.ss(
            A, B, C, D, float(policy.wiring.dt), inputs=inputs, outputs=outputs, remove_useless_states=True
        )

    def to_pandas(self) -> Any:
        """A table over time of the outputs, their references, the inputs and the states, by name and unit."""
        import pandas as pd

        data, labels, columns = self.data, Labels.stored(self.data.attrs), {}
        time = pd.Index(data.time.values, name="time [s]")
        kinds = {"y": ("outputs", ""), "reference": ("outputs", " reference"), "u": ("inputs", ""), "x": ("states", "")}
        for variable, (kind, ending) in kinds.items():
            for label, values in zip(
                labels.at(kind, data[data[variable].dims[1]].values), data[variable].values.T, strict=True
            ):
                heading = str(Label(label.name + ending, label.unit))
                while heading in (*columns, time.name):
                    heading = f"{kind[:-1]} {heading}"
                columns[heading] = values
        return pd.DataFrame(columns, time)

    def to_csv(self, path: PathLike) -> None:
        """Write `to_pandas` as CSV.

        Args:
            path: the file.
        """
        write_csv(Path(path), self.to_pandas())

    def _figures(self) -> dict[str, Callable[[Any], Any]]:
        from jaxirl._plots.run import figures_of

        return figures_of(self.data)

    def _page(self, figures: dict[str, Draw]) -> Page:
        report, scenario = self._facts, self.scenario
        weights = (
            {"The actors' weights. Flat lines mean that little was learnt.": figures["actors"]} if self.actors else {}
        )
        learning = Section("What learning added", tables=[summaries.baseline_table(report)], figures=weights)
        replayed = {name: report[name] for name in ("cell", "run") if "cell" in report}
        sections = [
            Section("Requirements", report["advice"], [pages.requirements_of_run(scenario, report)]),
            pages.response("Response", summaries.origin(report), self.data, report),
            *[learning] * bool(report.get("baseline", True)),
            pages.margins("Margins and frequency response", self.data, report),
            *pages.notes(report["notes"]),
            pages.repeating(scenario, report["choices"], "replay" if replayed else "run", replayed),
        ]
        sound = self.meets and not report.get("thin_margins") and report.get("stability") != "undecided"
        return Page(pages.title("one run", scenario), summaries.run_verdict(report), sound, sections)

    def _files(self, folder: Path) -> dict[str, bytes]:
        return {"run.nc": results.dataset_bytes(self.data)}

    def _report(self) -> dict[str, Any]:
        return self._facts

    def _summary(self) -> str:
        return summaries.describe_run(self._facts)


def _with_actors(policy: Any, actors: dict[str, np.ndarray]) -> Any:
    """A state with these actors, for a run that was loaded from a file."""
    loops = {
        name: dataclasses.replace(policy.learners[name], actor=actor, random_start=False)
        for name, actor in actors.items()
    }
    return dataclasses.replace(policy, **loops).init(np.uint64(0))


def _baseline(scenario: Scenario, policy: Policy) -> tuple[str, Policy]:
    """What learning is shown beside, and its name. It never probes, and a start at zero would show nothing."""
    specification = scenario._specification
    if fairer := kind_of(specification.settings).baseline(policy):
        with contextlib.suppress(InputError):
            designed = build(specification.updated(fairer | {"dt": design(specification).plan.dt})).controller
            return "designed from the model, frozen", designed.frozen()
    still = policy.frozen()
    return "" if still is policy else "frozen at its start", still


def run_simulation(
    scenario: Scenario,
    simulation: Simulation,
    index: int,
    doubts: Callable[[Any], list[str]] = lambda _: [],
    origin: dict[str, Any] | None = None,
) -> Run:
    name, baseline = _baseline(scenario, simulation.controller)
    data, report, state = run_in_full(
        simulation, index, baseline, kind_of(scenario._specification.settings), scenario._labels
    )
    report |= (origin or {}) | {
        "baseline": name,
        "law": scenario._specification.settings.law,
        "choices": scenario.choices,
        "notes": [*scenario.notes, *doubts(report)],
    }
    if any("cannot hold" in note for note in report["notes"]):
        report["advice"] = []
    data.attrs = results.stamp("run", scenario.to_dict(), int(simulation.seed), report=report)
    data.attrs["linear"] = int(not isinstance(simulation.plant, OdePlant))
    for name, value in simulation.plant.values().items():
        data[f"plant.{name}".replace("/", "_")] = (
            tuple(f"axis_{size}{'ab'[i]}" for i, size in enumerate(value.shape)),
            value,
        )
    return Run(data, scenario, state)


def run(scenario: Any = None, **settings: Any) -> Run:
    """Run a scenario once on its nominal plant, beside the same controller frozen.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        settings: whatever `Scenario` takes, such as `plant`, `law` or `noise`.
    """
    scenario = as_scenario(scenario, **settings)
    drawn = [key for key in given_keys(scenario._specification.data) if key.startswith("uncertainty.")]
    notes = [f"This run has the nominal plant. A study draws from {', '.join(drawn)}."] if drawn else []
    return run_simulation(scenario, scenario.build(), 0, lambda report: notes)


@jax.jit
def _simulate(simulation: Simulation, index: Array, recording: Recording) -> Outcome:
    return judge(simulation, guarded_roll_out(simulation, run=index, recording=recording))


def simulate(simulation: Simulation, run: Any = 0, signals: bool = False) -> Outcome:
    """One run as a pure function, for `jax.grad`, `jax.jacfwd`, `jax.vmap` and `jax.jit`.

    Transformations need 64-bit mode: put them in `with jax.enable_x64():`, or set `jax_enable_x64`.

    Args:
        simulation: from `Scenario.build`, changed with `Simulation.replace`.
        run: the index that, with the seed, decides the run's noise and probing.
        signals: whether to keep every signal at every sample in `Outcome.signals`.
    """
    if not isinstance(simulation, Simulation):
        raise InputError(f"simulate takes a Simulation, from Scenario.build(), but got a {type(simulation).__name__}.")
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((simulation, run)))
    if traced and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX would round this simulation to 32 bits. Put the call of grad, "
            "vmap or jit in `with jax.enable_x64():`, "
            "or start with jax.config.update('jax_enable_x64', True)."
        )
    with jax.enable_x64(True):
        return _simulate(simulation, jnp.asarray(run), Recording(None if signals else ()))
