"""A linear plant from a file, as scenario settings."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.text import brief, listed
from jaxirl._base.types import Plain
from jaxirl._base.wording import setting
from jaxirl._files.controllers import GAINS, PID_NAMES, pid_settings
from jaxirl._files.matrices import DELAYS, NAMES, OBJECT, PERIODS, WANTED, read_arrays
from jaxirl._files.reading import read_document
from jaxirl._plants.system import normalised
from jaxirl._scenario.labels import Label
from jaxirl._scenario.schema import ControllerSettings, ModelSettings, PlantSettings, Section
from jaxirl._scenario.values import numbers, plain

WORKSPACES = (".mat", ".npz", ".h5", ".hdf5")
SUFFIXES = (*WORKSPACES, ".json", ".toml")
_SECTIONS: dict[str, type[Section]] = {"plant": PlantSettings, "model": ModelSettings, "controller": ControllerSettings}
_MOST_NAMED = 12
CODE = (".m", ".py", ".pkl", ".pickle", ".slx", ".mdl")


def read_plant(path: Path, section: str = "plant", dt: float | None = None) -> tuple[Plain, list[str]]:
    """The settings, and notes on whatever had to be decided. `dt` is the sample time that the scenario states."""
    workspace = path.suffix.lower() in WORKSPACES
    if path.suffix.lower() in CODE:
        raise InputError(f"{path}: code and pickles are never run. Save A, B and C as .mat, .npz, .json or .toml.")
    whole = read_arrays(path) if workspace else read_document(path)
    variables, notes = _locate(path, whole, section)
    # Names differ by case in a workspace, where c may be a damping constant beside C.
    names = "ABCD" if "A" in variables else "abcd"
    others = {
        name.lower(): value for name, value in variables.items() if name not in tuple(names) and value is not None
    }
    on_its_own = not workspace or variables is not whole or {name.lower() for name in variables} <= WANTED
    settings: Plain = {"name": str(variables.get("name") or path.stem) if not workspace else path.stem}
    # Each part of the reading adds the names that it has dealt with, and any that are left are named or refused.
    read = {"name", "timeunit", "x0", *PERIODS, *DELAYS}
    if variables.get(names[0]) is not None:
        settings |= _matrices(path, variables, names, notes)
        settings |= _without_descriptor(path, settings, variables.get("E", others.get("e")), notes)
        read |= {"e"}
    elif section == "controller" and variables.get("K") is not None and "den" not in others:
        settings |= {"K": _numbers(path, "K", variables["K"])}
        settings |= {name: _numbers(path, name, others[name]) for name in ("ki", "kr") if name in others}
        read |= {"k", "ki", "kr"}
    else:
        wanted = ("num", "den") if "den" in others else PID_NAMES
        optional = {name: _numbers(path, name, others[name], flat=True) for name in wanted if name in others}
        settings |= optional if "den" in others else pid_settings(path, optional, notes)
        read |= set(wanted)
    if not workspace:
        own = {name: others[name] for name in _SECTIONS[section].model_fields.keys() & others.keys() - read - {"file"}}
        if not _has_text([settings.get(x) for x in (*"ABCD", "num", "den")] + [others.get("dead_time")]):
            own.pop("parameters", None)
        own = {name: value for name, value in own.items() if name not in (*NAMES, "example", "function")}
        settings |= own
        read |= set(own)
    settings |= _sample_time(path, settings, others, on_its_own, dt, notes)
    settings |= _dead_time(path, settings.get("dt"), others, notes)
    if "timeunit" in others and (unit := "".join(map(str, np.ravel(others["timeunit"])))) not in ("", "s", "seconds"):
        notes.append(
            f"The time unit of {path.name} is {unit!r}. Its numbers are kept, so read s as that unit throughout."
        )
    if variables.get("x0") is not None and on_its_own and section != "controller":
        settings["x0"] = plain(variables["x0"])
    elif variables.get("x0") is not None:
        notes.append(f"The x0 in the workspace {path.name} is not used. To start there, set plant.x0.")
    named = _names(settings, others) if section == "plant" else {}
    read |= {alias for kind in named for alias in (kind, *NAMES[kind])}
    matrices = names if "A" in settings else ""
    left = [name for name in variables if name not in tuple(matrices) and name.lower() not in read]
    _account_for(path, section, {name: variables[name] for name in left}, workspace, notes)
    return settings | named, notes


def _account_for(path: Path, section: str, left: Plain, workspace: bool, notes: list[str]) -> None:
    """A number in a controller's own file is surely meant to count. Anything else may be a remark."""
    numbers = [name for name, value in left.items() if value is not None and not _has_text(value)]
    if section == "controller" and not workspace and (numbers := [x for x in numbers if not isinstance(left[x], dict)]):
        raise InputError(
            f"{path}: {numbers[0][:60]} is not understood beside the rest. A controller has Kp, Ki, Kd and Tf; or "
            "Kp, Ti, Td and N; or num and den; or A, B, C and D. With any of them it may have Ts."
        )
    if left:
        notes.append(f"Not used from {path.name}: {listed([name[:60] for name in left], _MOST_NAMED)}.")


def _has_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and any(map(_has_text, value)))


def _numbers(path: Path, name: str, value: Any, flat: bool = False) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if flat and value.dtype == object and value.ndim == 2:  # MATLAB keeps a transfer matrix in cells.
        return [[_numbers(path, name, np.asarray(cell), flat) for cell in row] for row in value]
    if value.dtype.kind not in "biuf":
        held = "complex ones" if value.dtype.kind == "c" else "text or cells"
        raise InputError(f"{path}: {name} must hold real numbers, but holds {held}.")
    return (np.atleast_1d(value.squeeze()) if flat else value).astype(float).tolist() if value.size else None


def _matrices(path: Path, variables: Plain, names: str, notes: list[str]) -> Plain:
    matrices = {key: _numbers(path, name, variables.get(name)) for name, key in zip(names, "ABCD", strict=True)}
    matrices = {key: value for key, value in matrices.items() if value is not None and value != []}
    if "A" not in matrices:
        raise InputError(f"{path}: its A is empty, so it is a static gain with no dynamics to control. Add a lag.")
    if "C" not in matrices:
        other = names[2].swapcase()
        if other in variables and np.asarray(variables[other], object).size > 1:
            raise InputError(
                f"{path}: it has {names[0]} and {names[1]}, but {other} and no "
                f"{names[2]}. Rename it if it is the output matrix."
            )
        notes.append(f"{path.name} has no C, so every state is measured.")
    return matrices


def _without_descriptor(path: Path, settings: Plain, E: Any, notes: list[str]) -> Plain:
    if not isinstance(E, list | np.ndarray) or not np.asarray(E, object).size:
        return {}
    if np.atleast_2d(np.asarray(E, object)).shape != np.atleast_2d(np.asarray(settings["A"], object)).shape:
        notes.append(f"The E in {path.name} does not have the shape of A, and is not used.")
        return {}
    try:
        E, A, B = (np.atleast_2d(numbers(matrix)) for matrix in (E, settings["A"], settings.get("B")))
        rows, columns = normalised(E)
        if np.linalg.cond(rows[:, None] * E * columns) > 1e12:
            raise ValueError("E is singular, so the model has algebraic states; remove them, as dss2ss does")
        A, B = (np.linalg.solve(rows[:, None] * E, rows[:, None] * M) for M in (A, B if len(B) == len(A) else B.T))
    except ValueError as error:
        raise InputError(f"{path}: E·dx/dt = Ax + Bu cannot be solved for dx/dt: {error}.") from None
    notes.append(f"{path.name} has E, so it is taken as E·dx/dt = Ax + Bu.")
    return {"A": A.tolist(), "B": B.tolist()}


def _sample_time(
    path: Path,
    settings: Plain,
    others: Plain,
    on_its_own: bool,
    stated: float | None,
    notes: list[str],
) -> Plain:
    periods = {name: np.ravel(np.asarray(others[name], object))[:1].tolist() for name in PERIODS if name in others}
    name = next((name for name, period in periods.items() if period and period[0]), None)
    if name is None:
        return {}
    period = plain(periods[name][0])
    shown = "Ts" if name == "ts" else name
    if period is True or period in (-1, -2):
        if stated is None:
            raise InputError(
                f"{path}: {shown} = {period} says that the system is discrete, but not its sample time. "
                f"Give that with {setting('dt', 'SECONDS')}."
            )
        return {"dt": stated}
    if not {"A", "den"} & set(settings):
        notes.append(f"{path.name} has {shown} = {period}, which is taken as the controller's sample time.")
        return {"dt": period}
    if on_its_own or name == "tsam" or _looks_sampled(settings.get("A")):
        notes.append(f"{path.name} has {shown} = {period}, so its matrices are taken as discrete in time.")
        return {"dt": period}
    notes.append(f"{path.name} is taken as continuous. If its {shown} is the matrices' sample time, set plant.dt.")
    return {}


def _looks_sampled(A: Any) -> bool:
    """Stable in discrete time, with a pole that would be plainly unstable in continuous time."""
    try:
        poles = np.linalg.eigvals(np.atleast_2d(numbers(A)))
    except ValueError:
        return False
    return bool(abs(poles).max() <= 1 + 1e-9 and poles.real.max() > 0.5)


def _dead_time(path: Path, dt: Any, others: Plain, notes: list[str]) -> Plain:
    if "dead_time" in others:
        return {"dead_time": plain(others["dead_time"])}
    total = np.zeros((1, 1))
    for name in [name for name in DELAYS if np.asarray(others.get(name, []), object).size]:
        try:
            delay = numbers(others[name])
            if name == "internaldelay" and delay.any():
                raise ValueError("cannot be simulated; replace it with pade(sys)")
            delay = (
                delay.reshape((-1, 1) if "output" in name else (1, -1)) if "io" not in name else np.atleast_2d(delay)
            )
            # MATLAB counts the delays of a discrete model in samples.
            total = total + delay * (dt if isinstance(dt, int | float) and "_" not in name else 1)
        except ValueError as error:
            raise InputError(f"{path}: its {name} {error}.") from None
    if not total.any():
        return {}
    total = total[0] if np.all(total == total[0]) else total
    notes.append(f"{path.name} has a delay, which is simulated as a dead time of {brief(total)} s.")
    return {"dead_time": total.tolist()}


def _names(settings: Plain, others: Plain) -> dict[str, list[str]]:
    """Those that fit: a file may use the same words for counts or for descriptions."""
    shapes = {key: np.shape(np.asarray(settings.get(key), object)) for key in "ABC"}
    counts = {"states": shapes["A"][:1], "inputs": shapes["B"][1:] or (1,), "outputs": shapes["C"][:-1] or (1,)}
    counts["outputs"] = counts["outputs"] if "C" in settings else counts["states"]
    names = {}
    for kind, aliases in NAMES.items():
        given = next((others[name] for name in (kind, *aliases) if name in others), None)
        cells = [np.ravel(cell).tolist() for cell in np.ravel(np.asarray(given, object))]
        texts = [cell[0].strip() for cell in cells if len(cell) == 1 and isinstance(cell[0], str)]
        distinct = len({Label.of(text).name for text in texts} - {""})
        if distinct == len(cells) and ("A" not in settings or counts[kind] == (distinct,)):
            names[kind] = texts
    return names


def _locate(path: Path, variables: Plain, section: str) -> tuple[Plain, list[str]]:
    """The table that holds the system: the file itself, its section, or its one struct that has one."""
    forms: list[tuple[str, ...]] = [("A", "B"), ("a", "b"), ("num", "den"), ("Num", "Den")]
    if section == "controller":
        forms += [(name,) for gain in GAINS for name in (gain, gain.capitalize(), gain.upper())]
        forms += [("K", name) for name in ("kr", "Kr")]

    def has_plant(table: Any) -> bool:
        return isinstance(table, dict) and any(all(table.get(name) is not None for name in form) for form in forms)

    if has_plant(variables):
        return variables, []
    for name in ("model", "plant") if section == "model" else (section,):
        if has_plant(variables.get(name)):
            return variables[name], []
    inner = [name for name, value in variables.items() if has_plant(value)]
    if len(inner) == 1:
        return variables[inner[0]], [f"The matrices come from the struct {inner[0]!r} in {path.name}."]
    if inner:
        raise InputError(f"{path}: it holds several plants ({', '.join(inner)}). Save the one you want on its own.")
    if any(value is OBJECT for value in variables.values()):
        raise InputError(
            f"{path}: it holds a MATLAB object, such as an ss model, which only MATLAB can open. Save its matrices: "
            "[A, B, C, D] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D')"
        )
    held = ", ".join(list(variables)[:30]) or "nothing"
    raise InputError(
        f"{path}: a plant needs matrices named A and B (and C), or num and den, but the file "
        f"holds {held}. Save them under those names."
    )


def files_in(folder: Path) -> list[Path]:
    files = sorted(
        path for path in folder.glob("*") if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    )
    if not files:
        raise InputError(f"{folder}: expected a folder that holds plant files ({', '.join(SUFFIXES)}).")
    return files
