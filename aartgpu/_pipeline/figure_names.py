"""Users' names in figures, drawn as they were typed."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.text import Text

_USUAL_FONT = "DejaVu Sans"  # which comes with Matplotlib


@cache
def _font_with(character: str) -> str | None:
    """Find an installed font that can draw a character, or None."""
    from matplotlib import font_manager

    if not character.isprintable():
        return None
    regular = [font for font in font_manager.fontManager.ttflist if font.style == "normal" and font.weight == 400]
    for font in sorted(regular, key=lambda font: (font.name != _USUAL_FONT, font.name)):
        # The Last Resort font has only a box for each script, and cm* are TeX's, with other glyphs at these codes.
        if font.name.startswith(("Last Resort", "cm")):
            continue
        with suppress(OSError, RuntimeError):  # a font that was removed, or that has only bitmaps
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return str(font.name)
    return None


def show_name(text: Text, name: str) -> None:
    """Put a name into a label, never as mathematics. A character that no font has is shown as Python's escape."""
    fonts = [_font_with(character) for character in name]
    drawn = (
        character if font else character.encode("unicode_escape").decode()
        for character, font in zip(name, fonts, strict=True)
    )
    text.set_text("".join(drawn))
    text.set_parse_math(False)
    text.set_usetex(False)
    text.set_fontfamily(list(dict.fromkeys([_USUAL_FONT, *filter(None, fonts)])))
