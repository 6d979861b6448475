"""Getting text through TOAST's configs, whose reader turns "090" into 90 and evaluates "[AB]".

It leaves the text inside a list alone, so a text trait also takes a list of its pieces.
"""

import re
from collections import OrderedDict
from numbers import Real
from typing import Any

_PLAIN = re.compile(r"$|([^\W\d]|/|\.(?!\d))(.*[^\s'\"])?$")
_EVALUATED = re.compile(r"None$|True$|False$|Quantity|Unit|set\(|(?i:nan|inf|infinity)\b")


class Entry(OrderedDict):
    """A text trait in a config. Its type follows its value, or TOAST would refuse a list."""

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(key, value)
        if key == "value" and "type" in self:
            self["type"] = "list" if str(value).lstrip("'\"").startswith("[") else "str"

    def protect(self, text: str | None) -> None:
        if text is not None and (_EVALUATED.match(text) or not _PLAIN.match(text)):
            pieces = list(text) if " " in text or text == "None" else [text]  # or "3 m" has units
            self["value"] = repr(pieces)


def as_text(value: Any) -> Any:
    """Paths, pieces of text, and the numbers that TOAST's reader makes of names such as 2024."""
    pieces = isinstance(value, list) and value and all(isinstance(piece, str) for piece in value)
    if pieces and (len(value) == 1 or max(map(len, value)) <= 1):
        return "".join(piece or " " for piece in value)  # TOAST strips a blank to nothing
    return str(value) if hasattr(value, "__fspath__") or is_number(value) else value


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
