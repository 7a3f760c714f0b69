"""Sliders for a notebook."""

import html
import math
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike

from jaxirl._api.scenario import Scenario, ScenarioSource, as_scenario
from jaxirl._api.sources import ControllerSource, PlantSource, ReferenceSource, SystemSource
from jaxirl._base.errors import InputError, require_count
from jaxirl._base.text import printable
from jaxirl._base.types import Plain
from jaxirl._laws.public import Law
from jaxirl._loop.simulation import is_linear
from jaxirl._reports.figures import cells, style
from jaxirl._reports.study_text import verdict_of_batch
from jaxirl._requirements.protocol import needs_final_loop
from jaxirl._study.bands import run_with_bands
from jaxirl._study.sliders import Slider, Sliders
from jaxirl._verdict.linearisation import loop_size

_SYMBOLS = {"sigma": "σ", "alpha": "α"}
_QUICK_LOOP_STATES = 150


class Explorer:
    """The sliders of `explore`, which show themselves in a notebook.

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
        self._adjustable = Sliders(scenario._specification, runs)
        self._labels = scenario._specification.labels
        simulation = self._adjustable.simulation
        quick = is_linear(simulation) and loop_size(simulation) <= _QUICK_LOOP_STATES
        self._stability = quick or needs_final_loop(simulation.requirements)
        self.sliders = {name: _slider(ipywidgets, name, slider) for name, slider in self._adjustable.sliders.items()}
        self._sentence = ipywidgets.HTML()
        self._picture = ipywidgets.Image(format="png", layout={"max_width": "44rem"})
        controls = ipywidgets.Box(list(self.sliders.values()), layout={"flex_flow": "row wrap"})
        self.widget = ipywidgets.VBox([controls, self._sentence, self._picture])
        self._redraw()
        for slider in self.sliders.values():
            slider.observe(self._redraw, "value")

    def _redraw(self, change: object = None) -> None:

        batch = self._adjustable.batch({name: slider.value for name, slider in self.sliders.items()})
        metrics, self.bands = run_with_bands(batch, self._labels, self._stability)
        self.verdict = verdict_of_batch(metrics)
        self._sentence.value = f"<b>{html.escape(self.verdict)}</b>"
        self._picture.value = style.render(lambda ax: cells.bands(self.bands, ax), "png", dpi=100)

    def __repr__(self) -> str:
        return self.verdict

    def _repr_mimebundle_(self, **options: object) -> Plain:
        """A viewer without widgets shows the picture."""
        still = {"text/plain": self.verdict, "image/png": bytes(self._picture.value)}
        return self.widget._repr_mimebundle_(**options) | still


def _slider(widgets: ModuleType, name: str, slider: Slider) -> Any:
    look = {
        "description": printable(_SYMBOLS.get(name, name.removeprefix("plant."))),
        "continuous_update": False,
        "readout_format": ".3g",
        "style": {"description_width": "7rem"},
        "layout": {"width": "22rem"},
    }
    if slider.logarithmic:
        low = math.log10(slider.low)
        high = math.log10(slider.high)
        return widgets.FloatLogSlider(value=slider.value, min=low, max=high, step=(high - low) / 100, **look)
    return widgets.FloatSlider(
        value=slider.value, min=slider.low, max=slider.high, step=(slider.high - slider.low) / 300, **look
    )


def explore(
    scenario: ScenarioSource = None,
    *,
    runs: int = 256,
    plant: PlantSource | None = None,
    model: SystemSource | None = None,
    reference: ReferenceSource | None = None,
    law: str | Law | None = None,
    controller: ControllerSource | None = None,
    noise: ArrayLike | None = None,
    spread: float | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Explorer:
    """Make sliders for a notebook, which redraw the response band and the verdict without compiling again.

    They move σ, α, the spread, the sensor noise, the plant's named parameters and the gains of your own controller.
    The controller is not designed again, so a slider shows what it does on a plant that it was not made for.

    Args:
        scenario: a `Scenario` or a scenario file; by default the paper's example.
        runs: for each redrawing.
        plant, model, reference, law, controller: as in `Scenario`.
        noise: the standard deviation of the sensor noise.
        spread: each of the plant's numbers is multiplied by a draw from 1 ± this; by default 0.2.
        seed: of all random draws; by default 0.
        settings: any others by short name, as in `Scenario`.

    Example:
        >>> jaxirl.explore(plant=([2], [5, 1]), controller={"kp": 2.0, "ki": 1.0}, runs=32)
        100.0% of 32 runs track.
    """
    require_count(runs=runs)
    return Explorer(
        as_scenario(
            scenario,
            plant=plant,
            model=model,
            reference=reference,
            law=law,
            controller=controller,
            noise=noise,
            spread=spread,
            seed=seed,
            **settings,
        ),
        runs,
    )
