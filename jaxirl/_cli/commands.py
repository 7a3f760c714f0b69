"""The commands. Each imports what it needs when it runs, so that --help is instant."""

import contextlib
import dataclasses
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from jaxirl._base.errors import InputError
from jaxirl._base.text import printable
from jaxirl._base.version import VERSION
from jaxirl._cli.options import Flag, OutputOptions, Repeated, ScenarioOptions, TableOptions, parse_sweeps
from jaxirl._cli.output import INTERRUPTED, NOT_PASSED, Output, show

app = App(name="jaxirl", version=VERSION, help="Will this online learning controller hold up on my plant?")
_SCENARIO = ScenarioOptions()
_TABLE = TableOptions()
_OUTPUT = OutputOptions()


@app.command(sort_key=0)
def run(
    scenario: Path | None = None,
    /,
    *,
    csv: Flag = False,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> None:
    """One run on the nominal plant, with its verdict, margins and figures.

    Args:
        scenario: A TOML file. By default the paper's example.
        csv: Also write the signals to run.csv.
    """
    import jaxirl

    described = given.scenario(scenario, table)
    Output(output, "run", scenario, described.to_dict()).deliver(jaxirl.run(described), csv=csv)


@app.command(sort_key=1)
def study(
    scenario: Path | None = None,
    /,
    *,
    runs: int | None = None,
    spread: float | None = None,
    sweep: Repeated = None,
    plants: Path | None = None,
    stability: bool | None = None,
    transients: Flag = False,
    csv: Flag = False,
    scheduler: str | None = None,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> None:
    """Many runs on uncertain plants. With no scenario, plant, law or sweep it sweeps σ across 2.

    Args:
        scenario: A TOML file. By default the paper's example.
        runs: For each cell. By default 1,024.
        spread: Each of the plant's numbers is multiplied by a draw from 1 ± this. By default 0.2.
        sweep: KEY=a,b,c or KEY=FROM:TO:COUNT[:log]; repeat it for a grid.
        plants: A folder of plant files, to run in place of random plants.
        stability: Whether to check each run's final loop. By default on a linear plant.
        transients: Also find each run's overshoot, settling time and peak input.
        csv: Also write every run to study.csv.
        scheduler: The address of a Dask scheduler on a trusted network.
    """
    import jaxirl
    from jaxirl._api.study import define
    from jaxirl._files.earlier import folder_identity
    from jaxirl._files.plants import files_in
    from jaxirl._scenario.schema import DEFAULT_LAW
    from jaxirl._study.definition import SIGMA_SWEEP

    described = given.scenario(scenario, table, spread=spread, plants=plants and files_in(plants))
    default = not (scenario or given.plant or plants or given.law or sweep)
    default = default and described._specification.settings.law == DEFAULT_LAW
    swept = {"sigma": SIGMA_SWEEP} if default else parse_sweeps(sweep)
    place = Output(output, "study", scenario, folder_identity(define(described, runs, swept, transients, stability)))
    result = jaxirl.study(
        described,
        runs=runs,
        sweep=swept,
        out=place.folder,
        client=scheduler,
        stability=stability,
        transients=transients,
    )
    place.deliver(result, *([jaxirl.contraction()] if default else []), csv=csv)


@app.command(sort_key=1.5)
def verify(
    scenario: Path | None = None,
    /,
    *,
    runs: int | None = None,
    spread: float | None = None,
    junit: Path | None = None,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> int:
    """Answer pass, fail or undecided for each case of a scenario. The exit status is 0 on a pass, and otherwise 3.

    Args:
        scenario: A TOML file. By default the paper's example.
        runs: For each case. By default enough to pass with two failures, and at least 1,024.
        spread: Each of the plant's numbers is multiplied by a draw from 1 ± this. By default 0.2.
        junit: Write JUnit XML to this file too.
    """
    import jaxirl

    described = given.scenario(scenario, table, spread=spread)
    place = Output(output, "verify", scenario, described.to_dict(), runs)
    found = jaxirl.verify(described, runs=runs)
    if junit:
        found.to_junit(junit)
    # A reader that has gone must not turn a failure into a pass.
    with contextlib.suppress(BrokenPipeError):
        place.deliver(found)
    return 0 if found else NOT_PASSED


@app.command(sort_key=2)
def replay(
    study_dir: Path,
    /,
    *,
    run: int | None = None,
    cell: int | None = None,
    metric: str = "tracking_rmse",
    output: OutputOptions = _OUTPUT,
) -> None:
    """One run of a stored study or verification, in full.

    Args:
        study_dir: The folder of the study or the verification.
        run: The run's index, from 0. By default the worst.
        cell: The number of the cell or the case, from 0. By default the one in which the run is worst.
        metric: What worst goes by: overshoot, spectral_radius, meets, or another variable of study.nc.
    """
    import jaxirl
    from jaxirl._api.verification import VERIFIED, worst_run_in

    if (study_dir / VERIFIED).exists():
        study_dir, worst = worst_run_in(study_dir, cell)
        cell = None
        if run is None and metric == "tracking_rmse":
            run = worst
    stored = jaxirl.load(study_dir)
    if not isinstance(stored, jaxirl.Study):
        raise InputError(f"{study_dir} holds a single run, not a study.")
    replayed = stored.replay(run, cell, metric)
    inside = (study_dir if study_dir.is_dir() else study_dir.parent) / "replay-{cell}-{run}".format(
        **replayed.to_dict()
    )
    identity = replayed.scenario.to_dict(), replayed.to_dict()["run"]
    Output(dataclasses.replace(output, out=output.out or inside), "run", None, *identity).deliver(replayed)


@app.command(sort_key=3)
def compare(
    scenario: Path | None = None,
    /,
    *,
    laws: str | None = None,
    runs: int = 256,
    spread: float | None = None,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> None:
    """Learning and classical controllers on the same plants and noise.

    Args:
        scenario: A TOML file. By default the paper's example.
        laws: Which, with commas between. By default all that apply.
        runs: For each controller.
        spread: Each of the plant's numbers is multiplied by a draw from 1 ± this. By default 0.2.
    """
    import jaxirl

    described = given.scenario(scenario, table, spread=spread)
    place = Output(output, "compare", scenario, described.to_dict(), laws, runs)
    place.deliver(jaxirl.compare(described, laws=_names([laws] if laws else None), runs=runs))


@app.command(sort_key=4)
def tune(
    scenario: Path | None = None,
    /,
    *,
    spread: float | None = None,
    free: Repeated = None,
    cvar: float | None = None,
    transient_weight: float = 0.1,
    effort_weight: float = 0.0,
    steps: int = 100,
    batch: int | None = None,
    rate: float = 0.05,
    test_runs: int = 1024,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> int:
    """Tune the learner by gradient, and write tuned.toml. Ctrl-C keeps the best so far.

    Args:
        scenario: A TOML file. By default the paper's example.
        spread: Each of the plant's numbers is multiplied by a draw from 1 ± this. By default 0.2.
        free: What to tune, as in sigma,observer.actor,R. By default the rates and initial weights.
        cvar: A level such as 0.9, to minimise the mean of the worst tenth.
        transient_weight: Of the whole run's RMSE in the cost, beside the last quarter's.
        effort_weight: Of the RMS input in the cost.
        steps: Of the optimiser.
        batch: New plants for each step.
        rate: The optimiser's step.
        test_runs: Fresh plants for the report.
    """
    import jaxirl

    described = given.scenario(scenario, table, spread=spread)
    options: dict[str, Any] = {"free": _names(free), "cvar": cvar, "steps": steps, "batch": batch, "rate": rate}
    options |= {"transient_weight": transient_weight, "effort_weight": effort_weight, "test_runs": test_runs}
    place = Output(output, "tune", scenario, described.to_dict(), options)
    tuned = jaxirl.tune(described, **options)
    place.folder = tuned._folder(place.folder)
    place.deliver(tuned)
    return INTERRUPTED if tuned.interrupted else 0


@app.command(sort_key=5)
def stress(
    scenario: Path | None = None,
    /,
    *,
    spread: float | None = None,
    starts: int = 16,
    steps: int = 25,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> None:
    """Search for the worst plant within the spread, and write worst.toml.

    Args:
        scenario: A TOML file. By default the paper's example.
        spread: Each of the plant's numbers may be multiplied by 1 ± this. By default 0.2.
        starts: Plants to try in each step.
        steps: Of the search.
    """
    import jaxirl

    described = given.scenario(scenario, table, spread=spread)
    place = Output(output, "stress", scenario, described.to_dict(), starts, steps)
    place.deliver(jaxirl.stress(described, starts=starts, steps=steps))


@app.command(sort_key=6)
def margins(
    scenario: Path | None = None,
    /,
    *,
    spread: float | None = None,
    given: ScenarioOptions = _SCENARIO,
    table: TableOptions = _TABLE,
    output: OutputOptions = _OUTPUT,
) -> None:
    """Search for the gain, delay and multiple of the uncertainty at which the loop first fails.

    Args:
        scenario: A TOML file. By default the paper's example.
        spread: The stated uncertainty, as a share of each of the plant's numbers. By default 0.2.
    """
    import jaxirl

    described = given.scenario(scenario, table, spread=spread)
    Output(output, "margins", scenario, described.to_dict()).deliver(jaxirl.margins(described))


@app.command(sort_key=6.5)
def export(
    source: Path | None = None,
    /,
    *,
    name: str = "controller",
    dtype: Literal["float64", "float32"] | None = None,
    frozen: Flag = False,
    out: Path = Path(),
    json: Flag = False,
    given: ScenarioOptions = _SCENARIO,
) -> int:
    """Write the controller, with its learning, as C99: NAME.h, NAME.c and the self-test NAME_replay.c.

    Args:
        source: A scenario, or the .npz file of a saved controller. By default the paper's example.
        name: Begins every name in the code.
        dtype: The precision of the code. By default the scenario's.
        frozen: Export the gains alone, with no learning.
        out: The folder to write to. By default the present one.
        json: Print one JSON object in place of the summary.
    """
    import jaxirl

    is_saved = source is not None and source.suffix.lower() == ".npz"
    if is_saved and given != _SCENARIO:
        raise InputError(f"{source} is a saved controller, which keeps its settings. Leave out the scenario's options.")
    described = source if given == _SCENARIO else given.scenario(source, _TABLE)
    found = jaxirl.export(described, out, name=name, dtype=dtype, frozen=frozen)
    show(found, json)
    return 0 if found.ok else 1


@app.command(sort_key=7)
def inspect(file: str, /, *, table: TableOptions = _TABLE, json: Flag = False) -> None:
    """What a plant or reference file holds, and what to expect of it.

    Args:
        file: A plant (.json, .toml, .mat, .npz) or a table (CSV, TSV, text, .xlsx).
        json: Print one JSON object in place of the summary.
    """
    import jaxirl

    options = dataclasses.asdict(table)
    found = jaxirl.inspect(file, columns=options.pop("column"), **options)
    show(found, json)


@app.command(sort_key=-0.5)
def fit(
    *logs: Path,
    input: Annotated[list[str], Parameter(negative=(), json_list=False)],
    output: Annotated[list[str], Parameter(negative=(), json_list=False)],
    dt: float | None = None,
    before: Annotated[list[float] | None, Parameter(negative=())] = None,
    poles: int | None = None,
    zeros: int | None = None,
    integrator: bool | None = None,
    validate: Annotated[list[Path] | None, Parameter(negative=())] = None,
    table: TableOptions = _TABLE,
    results: OutputOptions = _OUTPUT,
) -> None:
    """Fit an uncertain plant to measured logs, and write scenario.toml.

    Args:
        logs: Tables of open-loop tests (CSV, TSV, text or .xlsx).
        input: An input's column, by name or by number from 0; repeat it for several.
        output: An output's column, likewise.
        dt: The time between two rows, in place of a time column.
        before: The input's value before the log, if its step came before the first row; repeat it for several inputs.
        poles: Fix their number, from 0 to 4 beside an integrator. By default the simplest form is chosen.
        zeros: Fix their number.
        integrator: Fix whether there is one.
        validate: A further log, which is only predicted; repeat it for several.
    """
    import jaxirl

    options: dict[str, Any] = dataclasses.asdict(table)
    if options.pop("column"):
        raise InputError("--column is for a reference. Name a log's columns with --input and --output.")
    options |= {"dt": dt, "before": before, "poles": poles, "zeros": zeros, "integrator": integrator}
    found = jaxirl.fit(*logs, inputs=input, outputs=output, validate=validate or (), **options)
    Output(results, "fit", None, found.scenario.to_dict()).deliver(found)


@app.command(sort_key=-1)
def init(plant: str | None = None, /, *, out: Path = Path("scenario.toml")) -> None:
    """Write a short, commented scenario to start from. It never overwrites a file.

    Args:
        plant: A .json, .toml, .mat or .npz file, or a built-in plant's name. By default a lag with a dead time.
        out: The file to write.
    """
    import jaxirl
    from jaxirl._files.starter import write_starter

    if plant is not None:
        jaxirl.inspect(jaxirl.Scenario(plant=plant))  # A plant that cannot be read is refused now.
    write_starter(out, plant)
    print(printable(f"Wrote {out}. Edit it, and then run: jaxirl study {shlex.quote(str(out))}"))


@app.command(sort_key=8)
def check(*, json: Flag = False) -> int:
    """Name the devices, hold every law on them against the CPU in float64, and print their throughput.

    Args:
        json: Print one JSON object in place of the summary.
    """
    import jaxirl

    found = jaxirl.check()
    show(found, json)
    return 0 if found.ok else 1


def _names(items: Sequence[str] | None) -> list[str] | None:
    return [name.strip() for item in items for name in item.split(",")] if items else None
