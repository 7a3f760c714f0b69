"""A short, commented scenario to start from."""

import os
from pathlib import Path

import tomli_w

from jaxirl._base.errors import InputError
from jaxirl._files.writing import explained
from jaxirl._plants import examples
from jaxirl._scenario.editions import SCENARIO_FORMAT

_HEAD = f"""\
# A jaxirl scenario. Whatever you leave out is chosen from the plant, and `jaxirl run` prints those choices.
format = {SCENARIO_FORMAT}

[plant]
"""
_OWN_PLANT = """\
# Replace this lag with your plant: num and den (highest power first), or A, B and C, or file = "plant.mat".
num = ["K"]
den = ["tau", 1]
dead_time = "L"                  # seconds
parameters = { K = 2.0, tau = 20.0, L = 4.0 }
inputs = ["heater [kW]"]
outputs = ["temperature [K]"]
"""
_NAMES = """\
# inputs = ["force [N]"]         # a name and unit for each input; likewise outputs and states
"""
_REST = """
[reference]
kind = "step"                    # or ramp, sine or square; or file = "log.csv"
# amplitude = 1.0

[uncertainty]
spread = 0.1                     # each of the plant's numbers varies by up to 10%

[imperfections]
# sensor_noise = 0.01            # its standard deviation, in the output's units
# saturation = 10.0              # the largest input

[requirements]
stable = true
# overshoot = 20                 # percent
# settling_time = 100.0          # seconds

[learning]
law = "projection"               # the paper's law; or robust-projection, least-squares or frozen

# To try your own PID, remove the law above and fill this in. `jaxirl compare` sets it beside the others.
# [controller]
# kp = 1.0
# ki = 0.05
"""


def _seen_from(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # On Windows no relative path leads to another drive.
        return file.as_posix()


def write_starter(path: Path, plant: str | None) -> None:
    """`plant` is a file or the name of an example."""
    if plant is None:
        own = _OWN_PLANT
    elif examples.is_built_in(plant):
        own = tomli_w.dumps({"example": plant}) + _NAMES
    else:
        own = tomli_w.dumps({"file": _seen_from(Path(plant).resolve(), path.resolve().parent)}) + _NAMES
    with explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(_HEAD + own + _REST)
        except FileExistsError:
            raise InputError(f"{path} exists already, and was left as it is. Give another name with --out.") from None
