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
    """Run the loop once on the nominal plant, and give its verdict, stability margins and figures.

    Example: `jaxirl run oven.toml --set controller.kp=2`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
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
    """Run a Monte Carlo study on uncertain plants. With no scenario, plant, law or sweep, sweep σ across 2.

    Example: `jaxirl study oven.toml --runs 4096 --sweep controller.kp=1:4:7`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
        runs: The number of runs in each cell of the sweep. The default is 1,024.
        spread: Each of the plant's parameters is multiplied by a draw from 1 ± this. The default is 0.2.
        sweep: Sweep a key, as KEY=a,b,c or KEY=FROM:TO:COUNT[:log]. Repeat it for a grid.
        plants: Run the plant files in this folder in place of random plants.
        stability: Check the stability of each run's final loop. That is the default for a linear loop.
        transients: Also find each run's overshoot, settling time and peak input.
        csv: Also write every run to study.csv.
        scheduler: Run on the Dask scheduler at this address, which must be on a trusted network.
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

    Example: `jaxirl verify oven.toml --seed 1 --junit gate.xml`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
        runs: The number of runs in each case. The default is enough to pass with two failures, and at least 1,024.
        spread: Each of the plant's parameters is multiplied by a draw from 1 ± this. The default is 0.2.
        junit: Write JUnit XML to this file too.
    """
    import jaxirl

    described = given.scenario(scenario, table, spread=spread)
    place = Output(output, "verify", scenario, described.to_dict(), runs)
    verification = jaxirl.verify(described, runs=runs)
    if junit:
        verification.to_junit(junit)
    # A reader that has gone must not turn a failure into a pass.
    with contextlib.suppress(BrokenPipeError):
        place.deliver(verification)
    return 0 if verification else NOT_PASSED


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
    """Repeat one run of a stored study or verification, with all its signals.

    Example: `jaxirl replay signed --cell 1 --run 17`

    Args:
        study_dir: The folder of the study or the verification.
        run: The run's index, from 0. The default is the worst run.
        cell: The number of the cell or the case, from 0. The default is the one in which the run is worst.
        metric: The variable of study.nc that picks the worst run, such as overshoot, spectral_radius or meets.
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
    """Compare learning laws and classical controllers on the same plants and noise.

    Example: `jaxirl compare oven.toml --laws frozen,projection,pid`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
        laws: The laws to compare, with commas between them. The default is all that apply.
        runs: The number of runs of each controller.
        spread: Each of the plant's parameters is multiplied by a draw from 1 ± this. The default is 0.2.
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
    """Tune the controller or the law on uncertain plants, and write tuned.toml. Ctrl-C keeps the best so far.

    Example: `jaxirl tune oven.toml --cvar 0.9 --out tuned`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
        spread: Each of the plant's parameters is multiplied by a draw from 1 ± this. The default is 0.2.
        free: The numbers to tune, as in sigma,observer.actor,R. The default is the gains, or a law's rates and weights.
        cvar: Minimise the conditional value at risk at this level. At 0.9 that is the mean of the worst tenth.
        transient_weight: The weight of the whole run's RMSE in the cost, beside the last quarter's.
        effort_weight: The weight of the RMS input in the cost.
        steps: The number of steps of the optimiser.
        batch: The number of new plants in each step.
        rate: The optimiser's learning rate.
        test_runs: The number of fresh plants on which the result is reported.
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
    """Search for the worst-case plant within the uncertainty, and write worst.toml.

    Example: `jaxirl stress oven.toml --spread 0.3`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
        spread: Each of the plant's parameters may be multiplied by 1 ± this. The default is 0.2.
        starts: The number of plants to try in each step.
        steps: The number of steps of the search.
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

    Example: `jaxirl margins oven.toml`

    Args:
        scenario: The scenario's TOML file. The default is the paper's example.
        spread: The stated uncertainty, as a share of each of the plant's parameters. The default is 0.2.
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

    Example: `jaxirl export tuned/tuned.toml --name oven --dtype float32`

    Args:
        source: A scenario, or the .npz file of a saved controller. The default is the paper's example.
        name: The prefix of every name in the code.
        dtype: The precision of the code. The default is the scenario's.
        frozen: Export the gains alone, with no learning.
        out: The folder to write to. The default is the present one.
        json: Print one JSON object in place of the summary.
    """
    import jaxirl

    is_saved = source is not None and source.suffix.lower() == ".npz"
    if is_saved and given != _SCENARIO:
        raise InputError(f"{source} is a saved controller, which keeps its settings. Leave out the scenario's options.")
    described = source if given == _SCENARIO else given.scenario(source, _TABLE)
    exported = jaxirl.export(described, out, name=name, dtype=dtype, frozen=frozen)
    show(exported, json)
    return 0 if exported.ok else 1


@app.command(sort_key=7)
def inspect(file: str, /, *, table: TableOptions = _TABLE, json: Flag = False) -> None:
    """Show what a plant or reference file holds, and what to expect of it.

    Example: `jaxirl inspect my_plant.mat`

    Args:
        file: A plant (.json, .toml, .mat, .npz) or a table (CSV, TSV, text, .xlsx).
        json: Print one JSON object in place of the summary.
    """
    import jaxirl

    options = dataclasses.asdict(table)
    inspection = jaxirl.inspect(file, columns=options.pop("column"), **options)
    show(inspection, json)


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
    """Identify an uncertain plant from measured logs, and write scenario.toml.

    Example: `jaxirl fit monday.csv friday.csv --input heater --output temperature`

    Args:
        logs: Tables of open-loop tests (CSV, TSV, text or .xlsx).
        input: An input's column, by name or by number from 0. Repeat it for several.
        output: An output's column, by name or by number from 0. Repeat it for several.
        dt: The time between two rows, in place of a time column.
        before: The input's value before the log, if its step came before the first row. Repeat it for each input.
        poles: Fix the number of poles, from 0 to 4 beside an integrator. Otherwise the simplest form is chosen.
        zeros: Fix the number of zeros.
        integrator: Fix whether the plant has an integrator.
        validate: A further log, which is only predicted. Repeat it for several.
    """
    import jaxirl

    options: dict[str, Any] = dataclasses.asdict(table)
    if options.pop("column"):
        raise InputError("--column is for a reference. Name a log's columns with --input and --output.")
    options |= {"dt": dt, "before": before, "poles": poles, "zeros": zeros, "integrator": integrator}
    fitted = jaxirl.fit(*logs, inputs=input, outputs=output, validate=validate or (), **options)
    Output(results, "fit", None, fitted.scenario.to_dict()).deliver(fitted)


@app.command(sort_key=-1)
def init(plant: str | None = None, /, *, out: Path = Path("scenario.toml")) -> None:
    """Write a short, commented scenario to start from. It never overwrites a file.

    Example: `jaxirl init my_plant.mat --out oven.toml`

    Args:
        plant: A .json, .toml, .mat or .npz file, or a built-in plant's name. The default is a lag with a dead time.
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
    """Name the devices, test every law on them against the CPU in float64, and print their speed.

    Example: `jaxirl check --json`

    Args:
        json: Print one JSON object in place of the summary.
    """
    import jaxirl

    report = jaxirl.check()
    show(report, json)
    return 0 if report.ok else 1


def _names(items: Sequence[str] | None) -> list[str] | None:
    return [name.strip() for item in items for name in item.split(",")] if items else None
