"""The named layout of a model's parameters: where each part lies, its labels, and how it is reported."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sklong._arrays import Array, spans
from sklong._engine.basis import Basis
from sklong._linalg import block_diagonal


@dataclass(frozen=True)
class Part:
    """Parameters that are solved in working coordinates, and reported as ``back @ working + held``.

    For a part that is not linear in its working parameters, `back` is the derivative at the estimate.
    """

    labels: Sequence[Any]  # one per reported parameter: a term, or a tuple that ends in one
    back: Array  # (reported, working)
    kept: Array  # (reported,) False where there is no standard error
    null: Array | None = None  # (reported, any) directions that the data do not determine
    held: Array | float = 0.0
    of_mean: bool = True  # they are coefficients of a mean, as opposed to parameters of dependence

    @classmethod
    def plain(cls, labels: Sequence[Any]) -> "Part":
        """Reported as solved."""
        return cls(labels, np.eye(len(labels)), np.ones(len(labels), dtype=bool))

    @classmethod
    def of(cls, labels: Sequence[Any], basis: Basis) -> "Part":
        """Coefficients that are solved in an orthonormal basis."""
        return cls(labels, basis.back, basis.kept, basis.null)


class Layout:
    """Parts laid end to end. ``layout[name]`` is a part's slice of the working parameters."""

    def __init__(self, parts: Mapping[Any, Part], levels: Sequence[str] | None = None) -> None:
        self.parts, self.levels = dict(parts), levels  # `levels` names the entries of labels that are tuples
        self._working = dict(zip(parts, spans([part.back.shape[1] for part in parts.values()]), strict=True))
        self.reported = dict(zip(parts, spans([len(part.labels) for part in parts.values()]), strict=True))
        self.size = sum(part.back.shape[1] for part in parts.values())

    def __getitem__(self, name: Hashable) -> slice:
        return self._working[name]

    def pack(self, values: Mapping[Any, Any]) -> Array:
        """Working parameters from the parts named; the rest are 0."""
        out = np.zeros(self.size)
        for name, value in values.items():
            out[self[name]] = value
        return out

    def report(self, params: Array) -> Array:
        return np.concatenate([part.back @ params[self[name]] + part.held for name, part in self.parts.items()])

    @cached_property
    def labels(self) -> list[Any]:
        return [label for part in self.parts.values() for label in part.labels]

    @cached_property
    def names(self) -> list[str]:
        """The labels as they read in a message."""
        return [f"{label[-1]} in {', '.join(map(str, label[:-1]))}" if self.levels else label for label in self.labels]

    @cached_property
    def back(self) -> Array:
        return block_diagonal([part.back for part in self.parts.values()])

    @cached_property
    def kept(self) -> Array:
        return np.concatenate([part.kept for part in self.parts.values()])

    @cached_property
    def null(self) -> Array:
        return block_diagonal([p.back[:, :0] if p.null is None else p.null for p in self.parts.values()])

    @cached_property
    def of_mean(self) -> Array:
        return np.concatenate([np.full(len(part.labels), part.of_mean) for part in self.parts.values()])
