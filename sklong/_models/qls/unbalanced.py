"""Both stages for an unstructured correlation when waves are missed. The unknowns are the pairs of waves."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
from scipy.linalg import cho_solve

from sklong._arrays import Array
from sklong._linalg import SINGULAR, inverse_root
from sklong._models.qls.patterns import Group, Inverses, groups_of

SMALL = 10**7  # vectors times waves⁴, up to which plain inverses and the whole Hessian are quickest
_CELLS = 2**19  # in a chunk
_REDUCTION = 1e-3  # of the gradient, at which conjugate gradients have found a step
_MOST_PRODUCTS = 60  # with the Hessian, after which it is formed instead


class Sample:
    """Residual vectors with zeros at missed waves. A few vectors may stand for many subjects with the same waves."""

    def __init__(self, residual: Array, seen: Array, weight: Array) -> None:
        order = np.argsort(seen.sum(axis=1), kind="stable")
        self.residual, self.seen, self.weight = residual[order], seen[order], weight[order]  # vectors come first
        self.large = len(seen) * seen.shape[1] ** 4 > SMALL

    @cached_property
    def groups(self) -> list[Group]:
        return groups_of(self.seen)

    def inverses(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        """In chunks, the inverse of each vector's part of `matrix`, with zeros at missed waves."""
        if not self.large:
            both = self.seen[:, :, None] & self.seen[:, None, :]
            yield slice(None), np.linalg.inv(np.where(both, matrix, np.eye(len(matrix)))) * both
        else:
            yield from Inverses(self.groups, matrix).whole()


@cache
def _pairs(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size, 1)


@cache
def _triangle(size: int) -> tuple[Array, Array]:
    """Where the upper triangle lies in a flattened matrix, and each entry's place in that triangle."""
    s, t = np.triu_indices(size)
    place = np.empty((size, size), dtype=int)
    place[s, t] = place[t, s] = np.arange(len(s))
    return s * size + t, place


def _by_pair(products: Array, place: Array) -> Array:
    """The matrix of Σ tr(A E B F) / 2 over the symmetric unit matrices E and F of two pairs.

    `products` is Σ (ab' + ba') / 2, for the triangles a of A and b of B.
    """
    s, t = _pairs(len(place))
    first, second = place[s] * len(products), place[t]
    return products.take(first[:, s] + second[:, t]) + products.take(first[:, t] + second[:, s])


def _from_pairs(values: Array, size: int) -> Array:
    out = np.zeros((size, size))
    out[_pairs(size)] = values
    return out + out.T


def _solve(matrix: Array, values: Array) -> Array:
    """By a generalised inverse, if the matrix is anywhere near singular."""
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(matrix)
        if (np.diag(factor) ** 2 > SINGULAR * np.diag(matrix)).all():
            return cho_solve((factor.T, False), values, check_finite=False)
    root = inverse_root(matrix, 1e-15)
    return root @ (root.T @ values)


def _joined(chunks: Iterator[tuple[slice, Array]], count: int, cells: Array) -> Iterator[tuple[slice, Array]]:
    """Some cells of each of `count` matrices, in chunks that are long enough for quick products."""
    begin, end, parts = 0, 0, []
    for _, matrices in chunks:
        parts.append(matrices.reshape(len(matrices), -1).take(cells, axis=1))
        end += len(matrices)
        if end == count or (end - begin) * len(cells) >= _CELLS:
            yield slice(begin, end), np.concatenate(parts)
            begin, parts = end, []


def exact_step(sample: Sample, matrix: Array) -> Array:
    """Newton's step for Σ e'R⁻¹e. With u = R⁻¹e, it is the E for which Σ R⁻¹Euu' + uu'ER⁻¹ = Σ uu' off the diagonal."""
    size, (cells, place) = len(matrix), _triangle(len(matrix))
    products, curvature = np.zeros((size, size)), np.zeros((len(cells), len(cells)))
    for rows, triangles in _joined(sample.inverses(matrix), len(sample.seen), cells):
        solved = np.einsum("nst,nt->ns", triangles[:, place], sample.residual[rows])
        products += np.dot(solved.T, solved)
        curvature += np.dot(triangles.T, solved[:, cells // size] * solved[:, cells % size])
    return _from_pairs(_solve(_by_pair(curvature + curvature.T, place), products[_pairs(size)]), size)


def iterated_step(sample: Sample, matrix: Array) -> Array | None:
    """Nearly the same by conjugate gradients, which never form the Hessian. None if they are slow to converge."""
    inverses = Inverses(sample.groups, matrix)
    solved = inverses.times(sample.residual)
    diagonal = np.diag(inverses.precision)[:, None] * np.dot(sample.seen.T, solved**2)  # roughly the Hessian's
    if not diagonal.min() > 0:
        return None
    scaling = (1 - np.eye(len(matrix))) / (diagonal + diagonal.T)
    step, rest = np.zeros(matrix.shape), np.dot(solved.T, solved)
    direction = scaled = rest * scaling
    # Progress is judged on the scale of correlations, on which a pair that few subjects have counts like any other.
    enough, norm = max(_REDUCTION * np.abs(scaled).max(), 1e-14), np.vdot(rest, scaled)
    for _ in range(_MOST_PRODUCTS):
        if np.abs(scaled).max() <= enough:
            return step
        half = np.dot(solved.T, inverses.times(np.dot(solved, direction)))
        if not (curvature := 2 * np.vdot(direction, half)) > 0:
            break
        step, rest = step + norm / curvature * direction, rest - norm / curvature * (half + half.T)
        scaled = rest * scaling
        norm, before = np.vdot(rest, scaled), norm
        direction = scaled + norm / before * direction
    return None


def stage_one(sample: Sample, start: Array) -> Array | None:
    """Newton's method on Σ e'R⁻¹e, which is convex in R. None if the minimum is on the edge of the valid matrices."""
    matrix, iterate = start, sample.large
    for _ in range(40):
        step = iterated_step(sample, matrix) if iterate else None
        if step is None:
            step, iterate = exact_step(sample, matrix), False
        root = inverse_root(matrix)
        relative = np.abs(np.linalg.eigvalsh(root.T @ step @ root)).max()
        # Within a third of R, in R's own metric, the quadratic model is close enough that the step descends.
        matrix = matrix + step / max(1.0, 3 * relative)
        if np.linalg.eigvalsh(matrix)[0] < np.sqrt(SINGULAR):
            break
        if relative < 1e-6:
            return matrix
    return None


def stage_two(sample: Sample, first: Array) -> Array:
    """The matrix under which the off-diagonal of Σ R⁻¹ e e' R⁻¹ has mean zero at stage one's R."""
    size, (cells, place) = len(first), _triangle(len(first))
    products = np.zeros((len(cells), len(cells)))
    for rows, triangles in _joined(sample.inverses(first), len(sample.seen), cells):
        triangles *= np.sqrt(sample.weight[rows, None])
        products += np.dot(triangles.T, triangles)
    s, t = _pairs(size)
    squares = products[place[s], place[t]].sum(axis=1)
    return np.eye(size) + _from_pairs(_solve(_by_pair(products, place), -squares), size)
