"""Numbers as they are written in different countries."""

import re
from decimal import Decimal

# A true minus, and the marks that East Asian keyboards type. Any script's digits are read anyway.
_MARKS = str.maketrans("−－＋．，", "--+.,")
_PLAIN = re.compile(r"[+-]?(?:\d{1,40}(?:[.,]\d{0,60})?|[.,]\d{1,60})(?:[eE][+-]?\d{1,3})?")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<group>[.,'’\s])\d{3}(?:(?P=group)\d{3}){0,8})"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<fraction>\d{1,60}))?"
)


def readings(text: str) -> dict[str, Decimal]:
    """Each value that the text can have, by the decimal mark that gives it.

    `1,234` has two, `1,23` has one, and a word has none. The key is empty if no mark is implied.
    """
    text = text if text.isascii() else text.translate(_MARKS)
    found = {}
    if _PLAIN.fullmatch(text):
        mark = "," if "," in text else "." if "." in text else ""
        found[mark] = Decimal(text.replace(",", "."))
    if match := _GROUPED.fullmatch(text):
        mark = match["mark"] or {",": ".", ".": ","}.get(match["group"], "")
        found[mark] = Decimal(
            f"{match['whole'].replace(match['group'], '')}.{match['fraction'] or 0}"
        )
    return found
