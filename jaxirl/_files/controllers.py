"""A PID's gains from a file, under the names that MATLAB and the textbooks give them."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxirl._base.errors import InputError
from jaxirl._base.text import brief
from jaxirl._base.types import Plain
from jaxirl._scenario.values import numbers

# In lower case. `kc` is the process industry's name for the gain of the standard form.
GAINS = ("kp", "ki", "kd", "kc")
PID_NAMES = (*GAINS, "ti", "td", "tf", "n", "derivative_filter")


def pid_settings(path: Path, given: Plain, notes: list[str]) -> Plain:
    """`given` holds the file's values for `PID_NAMES`. The standard form is Kp·(1 + 1/(Ti·s) + Td·s)."""
    for first, second in (("kp", "kc"), ("ki", "ti"), ("kd", "td"), ("tf", "n"), ("tf", "derivative_filter")):
        if first in given and second in given:
            raise InputError(
                f"{path}: it has both {first.capitalize()} and {second.capitalize()}. Keep one of the two."
            )
    settings = {name: _numbers(path, name, value) for name, value in given.items()}
    gains = {"kp" if name == "kc" else name: x for name, x in settings.items() if name in (*GAINS, "derivative_filter")}
    standard = [name.capitalize() for name in ("ti", "td") if name in settings]
    if standard and "kp" not in gains:
        raise InputError(f"{path}: {standard[0]} belongs to the standard form, which needs Kp too.")
    if "ti" in settings:
        if np.any(settings["ti"] <= 0):
            raise InputError(f"{path}: Ti must be greater than 0. For no integral action, leave it out.")
        gains["ki"] = gains["kp"] / settings["ti"]
    if "td" in settings and settings["td"].any():
        gains["kd"] = gains["kp"] * settings["td"]

    if "n" in settings and "kd" in gains and "td" not in settings:
        raise InputError(f"{path}: beside Kd, N could mean a filter time of 1/N or of Td/N. Give that time as Tf.")
    if "n" in settings and "kd" in gains:
        if np.any(settings["n"] <= 0):
            raise InputError(f"{path}: N must be greater than 0.")
        settings["tf"] = settings["td"] / settings["n"]
    # MATLAB writes a filter time of 0 for none, and a filter is then chosen.
    if "tf" in settings and settings["tf"].any():
        gains["derivative_filter"] = np.where(settings["tf"] != 0, settings["tf"], settings["tf"].max())
    if standard:
        listed = ", ".join(f"{name} = {brief(value)}" for name, value in gains.items())
        notes.append(f"{path.name} has the standard form, with {' and '.join(standard)}. That is {listed}.")
    return {name: value.tolist() for name, value in gains.items()}


def _numbers(path: Path, name: str, value: Any) -> np.ndarray:
    if name in ("ti", "n") and isinstance(value, int | float | list) and np.any(np.asarray(value, object) == np.inf):
        return np.asarray(value, float)  # MATLAB's way to switch the integral or the filter off.
    try:
        return numbers(value)
    except ValueError as error:
        raise InputError(f"{path}: {name.capitalize()} {error}.") from None
