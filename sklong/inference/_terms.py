"""Finding coefficients by the names of a formula's terms."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import permutations
from typing import Any

import numpy as np

from sklong._arrays import Array
from sklong._messages import listing, show
from sklong._protocol import Model

_CATEGORICAL = re.compile(r"(?:C|factor)\(\s*(`[^`]*`|[^,()]+?)\s*(?:,.*)?\)")


@dataclass(frozen=True)
class Term:
    """One term of a formula, in one part of a model."""

    name: str
    factors: tuple[str, ...]  # several for an interaction
    part: tuple[Any, ...]
    at: list[int]  # positions among the parameters

    def is_within(self, other: "Term") -> bool:
        """Whether `other` is an interaction that contains this term."""
        return self.part == other.part and set(map(_bare, self.factors)) < set(map(_bare, other.factors))

    def is_named(self, name: Any) -> bool:
        """Factors may come in any order, with or without C()."""
        if not isinstance(name, str) or name == self.name:
            return name == self.name
        typed = _factors(name)
        return len(typed) == len(self.factors) and any(
            all(given.strip("`") in (own.strip("`"), _bare(own)) for given, own in zip(typed, order, strict=True))
            for order in permutations(self.factors)
        )


def _factors(name: str) -> tuple[str, ...]:
    """Split at the colons outside brackets and backticks."""
    parts, depth, quoted = [""], 0, False
    for letter in name:
        quoted ^= letter == "`"
        depth += 0 if quoted else (letter in "([{") - (letter in ")]}")
        if letter == ":" and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += letter
    return tuple(part.strip() for part in parts)


def _bare(factor: str) -> str:
    return (found[1] if (found := _CATEGORICAL.fullmatch(factor)) else factor).strip("`")


def _labels(model: Model) -> list[tuple[Any, ...]]:
    return [label if isinstance(label, tuple) else (label,) for label in model.params.index]


def _columns(model: Model) -> list[tuple[tuple[Any, ...], str | None]]:
    """Each parameter's part and its column of a design matrix, if any. "wave 2: x" is x in a part of its own."""
    known = {term for coding in model.schema["codings"].values() for term in coding["terms"]}
    found: list[tuple[tuple[Any, ...], str | None]] = []
    for *part, last in _labels(model):
        prefix, _, rest = str(last).partition(": ")
        if last not in known and rest in known:
            found.append(((*part, prefix), rest))
        else:
            found.append((tuple(part), last if last in known else None))
    return found


def terms_of(model: Model) -> list[Term]:
    """The terms of every part, intercepts aside."""
    groups: dict[str, dict[str, tuple[str, ...]]] = {}  # column -> term -> factors
    for coding in model.schema["codings"].values():
        for group, at in coding["groups"].items():
            whole = coding["formula"] is None or group in coding["levels"]
            for j in at:
                groups.setdefault(coding["terms"][j], {})[group] = (group,) if whole else _factors(group)
    terms: dict[tuple[Any, ...], Term] = {}
    for j, (part, column) in enumerate(_columns(model)):
        for group, factors in groups.get(column or "", {}).items():
            terms.setdefault((part, group), Term(group, factors, part, [])).at.append(j)
    return list(terms.values())


def left_out(model: Model) -> Array:
    """Which parameters are coefficients that the fit set to 0 as constant or collinear."""
    coefficient = np.array([column is not None for _, column in _columns(model)])
    return (model.params.to_numpy() == 0) & np.isnan(model.std_errors) & coefficient


def matching(model: Model, name: Any) -> Array:
    """The positions in ``params_`` that a name picks. Each piece of a tuple must match some level of the index."""
    labels, pieces = _labels(model), name if isinstance(name, tuple) else (name,)
    if pieces in labels and len(pieces) > 1:
        return np.array([labels.index(pieces)])
    terms = terms_of(model)
    named = [{j for term in terms if term.is_named(piece) for j in term.at} for piece in pieces]
    found = [
        j for j, label in enumerate(labels) if all(p in label or j in at for p, at in zip(pieces, named, strict=True))
    ]
    if not found:
        known = list(dict.fromkeys([*(t.name for t in terms), *(str(piece) for label in labels for piece in label)]))
        hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(str(pieces[-1]), known, 1))
        raise ValueError(f"{show(name)} names no coefficient. The model has {listing(known, 12)}.{hint}")
    return np.array(found)
