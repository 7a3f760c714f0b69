"""Sliders for a notebook."""

import html
import math
from typing import Any

import numpy as np

from jaxirl._api.result import require_count
from jaxirl._api.scenario import Scenario, as_scenario
from jaxirl._base.errors import InputError
from jaxirl._base.text import printable
from jaxirl._study.bands import run_with_bands
from jaxirl._study.knobs import Knob, Knobs
from jaxirl._verdict.judgement import CAUSES
from jaxirl._verdict.linearisation import is_linear, loop_size
from jaxirl._verdict.stability import is_unstable

_SYMBOLS = {"sigma": "σ", "alpha": "α"}
_QUICK_LOOP_STATES = 150


class Explorer:
    """What `explore` returns. It shows itself in a notebook.

    Attributes:
        sliders: the ipywidgets sliders by name: "sigma", "alpha", "spread", "noise", "plant.NAME", "controller.NAME".
        verdict: the present verdict, in a sentence.
        bands: the present quantiles of the tracked outputs, as `Study.bands` gives them.
        widget: the whole display.
    """

    def __init__(self, scenario: Scenario, runs: int) -> None:
        try:
            import ipywidgets
        except ImportError:
            raise InputError("explore needs ipywidgets. Install it with: pip install ipywidgets") from None
        self._knobs, self._labels = Knobs(scenario._specification, runs), scenario._labels
        simulation = self._knobs.simulation
        quick = is_linear(simulation) and loop_size(simulation) <= _QUICK_LOOP_STATES
        self._stability = quick or bool(simulation.requirements.stable)
        self.sliders = {name: _slider(ipywidgets, name, knob) for name, knob in self._knobs.knobs.items()}
        self._sentence, self._picture = ipywidgets.HTML(), ipywidgets.Image(format="png", layout={"max_width": "44rem"})
        controls = ipywidgets.Box(list(self.sliders.values()), layout={"flex_flow": "row wrap"})
        self.widget = ipywidgets.VBox([controls, self._sentence, self._picture])
        self._redraw()
        for slider in self.sliders.values():
            slider.observe(self._redraw, "value")

    def _redraw(self, change: Any = None) -> None:
        from jaxirl._plots import study, style

        batch = self._knobs.batch({name: slider.value for name, slider in self.sliders.items()})
        metrics, self.bands = run_with_bands(batch, self._labels, self._stability, once=False)
        self.verdict = _verdict(metrics)
        self._sentence.value = f"<b>{html.escape(self.verdict)}</b>"
        self._picture.value = style.render(lambda ax: study.bands(self.bands, ax), "png", dpi=100)

    def __repr__(self) -> str:
        return self.verdict

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """A viewer without widgets shows the picture."""
        still = {"text/plain": self.verdict, "image/png": bytes(self._picture.value)}
        return self.widget._repr_mimebundle_(**options) | still


def _slider(widgets: Any, name: str, knob: Knob) -> Any:
    look = {
        "description": printable(_SYMBOLS.get(name, name.removeprefix("plant."))),
        "continuous_update": False,
        "readout_format": ".3g",
        "style": {"description_width": "7rem"},
        "layout": {"width": "22rem"},
    }
    if knob.logarithmic:
        low, high = math.log10(knob.low), math.log10(knob.high)
        return widgets.FloatLogSlider(value=knob.value, min=low, max=high, step=(high - low) / 100, **look)
    return widgets.FloatSlider(value=knob.value, min=knob.low, max=knob.high, step=(knob.high - knob.low) / 300, **look)


def _verdict(metrics: dict[str, np.ndarray]) -> str:
    if (physical := metrics["cause"] != CAUSES.index("invalid plant")).any():
        metrics = {name: values[physical] for name, values in metrics.items()}
    parts = [f"{metrics['tracks'].mean():.1%} of {len(metrics['tracks']):,} runs track"]
    if "shortfall" in metrics:
        parts.append(f"{metrics['meets'].mean():.1%} meet all the requirements")
    if undecided := metrics["undecided"].mean():
        parts.append(f"{undecided:.1%} are not decided")
    if "stability" in metrics and (unstable := is_unstable(metrics["stability"]).mean()):
        parts.append(f"{unstable:.1%} end with an unstable loop")
    causes = np.bincount(metrics["cause"], minlength=2)[1:]
    return f"{', and '.join(parts)}." + f" The main cause of failure: {CAUSES[1 + causes.argmax()]}." * bool(
        causes.any()
    )


def explore(scenario: Any = None, *, runs: int = 256, **settings: Any) -> Explorer:
    """Sliders for a notebook, which redraw the response band and the verdict without compiling again.

    They move σ, α, the spread, the sensor noise, the plant's named parameters and the gains of your own controller.
    The controller is not designed again, so a slider shows what it does on a plant that it was not made for.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        runs: for each redrawing.
        settings: whatever `Scenario` takes, such as `plant` or `law`.
    """
    require_count(runs=runs)
    return Explorer(as_scenario(scenario, **settings), runs)
