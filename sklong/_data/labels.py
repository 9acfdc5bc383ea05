"""Text labels, whether str or bytes: blank ones, ones that look alike, and numbered ones."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from sklong._messages import show
from sklong._notes import warn
from sklong.exceptions import DataWarning

_INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"
_UNSEEN_OR_ACCENT = re.compile(f"[{_INVISIBLE}\u0300-\u036f]")
_DASH = re.compile("[\u2010-\u2015\u2212]")
_QUOTE = re.compile('[\u2018-\u201f\u2032\u02bc`"]')
_FULL_STOP = re.compile(r"\.+\0")
_PADDED = re.compile(r"\x000+(?=\d+(?:\.\d+)?\0)")
_WHOLE = re.compile(r"(\0-?\d+)\.0+(?=\0)")
_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")


def is_text(label: Any) -> bool:
    return isinstance(label, str | bytes)


def decoded(label: Any) -> Any:
    """Bytes as text. Anything else is returned as it is."""
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def is_blank(label: Any) -> bool:
    return is_text(label) and not decoded(label).strip().strip(_INVISIBLE).strip()


def folded(labels: Sequence[Any]) -> list[str]:
    """Each label without what a reader would overlook. They are handled as one string, since ids are many."""
    try:
        text = "\0".join(labels)
    except TypeError:
        text = "\0".join([str(decoded(label)) for label in labels])
    if text.count("\0") >= len(labels):
        text = "\0".join([str(decoded(label)).replace("\0", "") for label in labels])
    if not text.isascii():
        text = _UNSEEN_OR_ACCENT.sub("", unicodedata.normalize("NFKD", text.replace("\u00b4", "'")))
        text = _DASH.sub("-", text)
    text = "\0" + "".join(_QUOTE.sub("'", text).casefold().split()) + "\0"
    if "." in text:
        text = _WHOLE.sub(r"\1", _FULL_STOP.sub("\0", text))
    return _PADDED.sub("\0", text).split("\0")[1 : len(labels) + 1]


def show_pair(first: Any, second: Any) -> str:
    """Two labels that look alike, spelled out if they could print the same."""
    pair = f"{show(first)} and {show(second)}"
    return pair if pair.isascii() else f"{pair} ({first!a} and {second!a})"


def warn_near_duplicates(labels: Sequence[Any], what: str) -> set[str]:
    """Warn of labels that only look alike, and return them all folded."""
    plain = folded(labels)
    different = set(plain)
    if len(different) < len(plain):
        later = int(pd.Index(plain).duplicated().argmax())
        warn(
            f"{what} has values that differ only by spaces, letter case, accents, punctuation, zeros or type, such as "
            f"{show_pair(labels[plain.index(plain[later])], labels[later])}. They count as different. If they are the "
            "same, give them one spelling, with .replace() or .astype(str).str.strip().str.lower().",
            DataWarning,
        )
    return different


def warn_blank(labels: Sequence[Any], what: str) -> None:
    if blanks := [label for label in labels if is_blank(label)]:
        warn(
            f"{what} holds blank text ({show(blanks[0])}), which counts as a category of its own. If it means that the "
            'value is unknown, make it NaN and set missing="drop". Otherwise give it a name, such as "no".',
            DataWarning,
        )


def lowest_numbered(labels: Sequence[Any]) -> Any:
    """Of the labels worded like the first, such as "Month 12" and "Month 3", the one with the lowest number."""
    texts = {label: decoded(label) for label in labels if is_text(label)}
    if labels[0] not in texts or not _NUMBER.search(texts[labels[0]]):
        return labels[0]
    wording = {label: _NUMBER.sub("#", text).casefold().strip().removesuffix("s") for label, text in texts.items()}
    alike = [label for label in texts if wording[label] == wording[labels[0]]]
    return min(alike, key=lambda label: [float(number) for number in _NUMBER.findall(texts[label])])
