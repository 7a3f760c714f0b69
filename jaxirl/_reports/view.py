"""What every result can say of itself."""

import abc

from jaxirl._base.types import Plain
from jaxirl._reports.page import Figures, Page, Section


class View(abc.ABC):
    """One result as data, as text, as figures and as a page."""

    @abc.abstractmethod
    def facts(self) -> Plain:
        """What `--json` prints."""

    @abc.abstractmethod
    def summary(self) -> str: ...

    def figures(self) -> Figures:
        return {}

    def page(self, figures: Figures) -> Page:
        """`figures` are its own, which are rendered once for their files and the page. By default it is the summary."""
        verdict, _, details = self.summary().partition("\n")
        return Page("jaxirl", verdict, None, [Section("Details", figures=figures, listings={"": details})])
