"""A report as one HTML file that needs no network."""

import base64
import dataclasses
import importlib.resources
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxirl._base.text import brief, printable, table
from jaxirl._base.types import Axes

Draw = Callable[[Axes], object]
Figures = dict[str, Draw]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        return table(self.header, self.rows)


@dataclasses.dataclass(frozen=True)
class Section:
    """Its parts are shown in this order.

    Attributes:
        figures: by caption.
        listings: text to show as it is, by caption.
        download: the name and the content of a file to offer.
    """

    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figures: Mapping[str, Draw] = dataclasses.field(default_factory=dict)
    listings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    download: tuple[str, bytes] | None = None


@dataclasses.dataclass(frozen=True)
class Page:
    title: str
    verdict: str
    is_favourable: bool | None
    sections: Sequence[Section]


def page_bytes(page: Page, picture: Callable[[Draw], bytes]) -> bytes:
    """`picture` gives a figure as PNG, in which no text of the user's can act."""
    import jinja2

    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(brief(value)),
    )
    environment.filters |= {"base64": lambda content: base64.b64encode(content).decode(), "picture": picture}
    template = importlib.resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(page=page).encode()
