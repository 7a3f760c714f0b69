"""The commented scenario of a fitted plant."""

import itertools
import json
import math
import textwrap
from collections.abc import Iterator

import numpy as np

from jaxirl._base.text import one_line
from jaxirl._fit.fitting import Fitted
from jaxirl._fit.paths import Form
from jaxirl._scenario.editions import SCENARIO_FORMAT


def _polynomials(form: Form, names: list[str]) -> tuple[list[str], list[str]]:
    """The numerator and the denominator, from the highest power down, as arithmetic on the parameters."""
    gain, *others = names[:-1]
    poles = others[form.zeros :]
    factors = [[lag, "1"] for lag in poles[: form.lags]]
    factors += [
        [f"{w}^-2", f"2*{z}/{w}", "1"] for w, z in zip(poles[form.lags :: 2], poles[form.lags + 1 :: 2], strict=True)
    ]
    terms: list[list[str]] = [[] for _ in range(form.poles + 1)]
    for choice in itertools.product(*map(enumerate, factors)):
        terms[sum(place for place, _ in choice)].append("*".join(x for _, x in choice if x != "1") or "1")
    den = [" + ".join(each) for each in terms] + (["0"] if form.integrator else [])
    return [*(f"{gain}*{b}" for b in reversed(others[: form.zeros])), gain], den


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str) -> Iterator[str]:
    return (f"# {line}" for line in textwrap.wrap(one_line(text), 116))


def _plant(fitted: Fitted) -> Iterator[str]:
    plant = fitted.plant
    entries: dict[str, list[list[object]]] = {"num": [], "den": [], "dead_time": []}
    for i, row in enumerate(plant.forms):
        names = [[fitted.key(number) for number in plant.of_path((i, j)).values()] for j in range(len(row))]
        num, den = zip(*map(_polynomials, row, names), strict=True)
        for key, values in zip(entries, (num, den, [f"abs({each[-1]})" for each in names]), strict=True):
            entries[key].append(list(values))
    yield "[plant]"
    yield from _comment(f"{fitted.origin} A dead time that is drawn under zero is reflected.")
    for key, table in entries.items():
        yield f"{key} = {_text(table[0][0] if len(fitted.inputs) == len(fitted.outputs) == 1 else table)}"
    yield f"inputs = {_text([*map(one_line, fitted.inputs)])}"
    yield f"outputs = {_text([*map(one_line, fitted.outputs)])}"
    yield "\n[plant.parameters]"
    yield "# Each with its 95% interval. tau and delay are in seconds, omega is in rad/s, and zeta is its damping."
    for number in plant.numbers:
        yield "{:32} # {:.4g} to {:.4g}".format(
            f"{fitted.key(number)} = {float(f'{number.value:.6g}')}", *number.interval
        )


def _uncertainty(fitted: Fitted) -> Iterator[str]:
    yield "\n[uncertainty.parameters]"
    yield "# Each width is one standard deviation."
    for number in fitted.plant.numbers:
        deviation = max(number.drawn_deviation, 1e-12)
        if number.is_factor:
            width = f'relative = {math.expm1(deviation):.4e}, distribution = "log-normal"'
        else:
            width = f'absolute = {deviation:.4e}, distribution = "normal"'
        yield f"{fitted.key(number)} = {{ {width} }}"
    yield "\n[uncertainty.correlation]"
    yield f"between = {_text([*map(fitted.key, fitted.plant.numbers)])}"
    yield 'of = "factors"'
    yield "coefficients = ["
    yield from (f"  {row}," for row in np.round(fitted.plant.correlation, 6).tolist())
    yield "]"
    yield "\n[uncertainty.unmodelled]"
    yield "# Above this frequency, in rad/s, the answer to the input was lost in noise, so the plant may be anything."
    yield f"crossover = {float(f'{fitted.crossover:.3g}')}"


def scenario_text(fitted: Fitted, remarks: list[str]) -> str:
    moves = [np.mean([np.ptp(each.series.y) for each in of_output]) / 2 for of_output in fitted.estimates]
    tracked = min(len(fitted.inputs), len(fitted.outputs))
    lines = [
        *_comment(f"A plant that jaxirl fitted to {', '.join(log.name for log in fitted.logs)}."),
        *(line for remark in remarks for line in _comment(remark)),
        f"format = {SCENARIO_FORMAT}\n",
        *_plant(fitted),
        *_uncertainty(fitted),
        "\n[imperfections]",
        "# The part of the fit's error that changes from one sample to the next.",
        f"sensor_noise = {[float(f'{each:.3g}') for each in fitted.sensor_noise]}",
        "\n[simulation]",
        f"tracked_outputs = {list(range(tracked))}",
        "\n[reference]",
        "# A step of half the range that the logs cover.",
        f"amplitude = {[float(f'{each:.2g}') for each in moves[:tracked]]}",
        "\n[requirements]",
        "stable = true",
        "# overshoot = 20",
        "# phase_margin = 45",
        "\n# With no controller, the paper's learning law is used. For your own PI, fill this in.",
        "# [controller]",
        "# kp = 1.0",
        "# ti = 10.0",
    ]
    return "\n".join(lines) + "\n"
