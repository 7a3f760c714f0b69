"""Names in scripts that Matplotlib's own font lacks, such as Chinese and Japanese."""

import contextlib
import functools
import warnings
from pathlib import Path

from jaxirl._base.types import Axes


@functools.cache
def _characters(path: str) -> frozenset[str]:
    from matplotlib import ft2font

    with contextlib.suppress(OSError, RuntimeError):
        font = ft2font.FT2Font(path)
        if font.scalable:
            return frozenset(map(chr, font.get_charmap()))
    return frozenset()


def _missing(text: str) -> set[str]:
    from matplotlib import font_manager

    if text.isascii():
        return set()
    return set(text) - _characters(font_manager.findfont(font_manager.FontProperties())) - {"\n"}


@functools.cache
def _installed() -> list[str]:
    """Upright fonts of ordinary weight first. Matplotlib's own list misses any that was installed after it."""
    from matplotlib import font_manager

    unusual = ("bold", "italic", "oblique", "light", "thin", "black", "serif", "mono")
    return sorted(font_manager.findSystemFonts(), key=lambda x: (any(w in Path(x).name.lower() for w in unusual), x))


@functools.cache
def _family_with(character: str) -> str | None:
    from matplotlib import font_manager

    for path in _installed():
        if character in _characters(path):
            if all(entry.fname != path for entry in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
            return font_manager.get_font(path).family_name
    return None


def drawable(text: str) -> str:
    """With each character that no installed font has as its code, which unlike a box still tells names apart."""
    lacking = {character for character in _missing(text) if _family_with(character) is None}
    if lacking:
        warnings.warn(
            "No installed font can draw some characters of a name, so figures show their codes. Install a font "
            "that has them, such as Noto Sans CJK for Chinese, Japanese and Korean.",
            stacklevel=1,
        )
    return "".join(f"<{ord(character):X}>" if character in lacking else character for character in text)


def add_fallbacks(ax: Axes) -> None:
    """Give each text in it the fonts that its characters need."""
    from matplotlib.text import Text

    for text in ax.findobj(Text):
        families = {_family_with(character) for character in _missing(text.get_text())}
        if further := sorted(name for name in families if name and name not in text.get_fontfamily()):
            text.set_fontfamily([*text.get_fontfamily(), *further])
