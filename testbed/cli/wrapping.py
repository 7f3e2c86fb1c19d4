"""Breaking lines between words, where a terminal would break them within a number."""

import re
import textwrap

from rich.console import Console

_GLUE = "\0"
_BEFORE_A_UNIT = re.compile(r"(?<=\d) (?=%|(?:deg|dBm?|rad|[kMG]?Hz|[mn]?s|m)\b)")
# An indent, or a short label and the gap that lines up what follows it.
_MARGIN = re.compile(r"(?:\S.{0,14}?)? {2,}")


def wrapped(text: str, console: Console) -> str:
    """`text` for the console's width. A file gets it unchanged, and a long path stays whole."""
    if not console.is_terminal:
        return text
    return "\n".join(_wrapped_line(line, console.width) for line in text.split("\n"))


def _wrapped_line(line: str, width: int) -> str:
    margin = _MARGIN.match(line)
    return textwrap.fill(
        _BEFORE_A_UNIT.sub(_GLUE, line),
        width,
        subsequent_indent=" " * (margin.end() if margin else 0),
        break_long_words=False,
        break_on_hyphens=False,
    ).replace(_GLUE, " ")
