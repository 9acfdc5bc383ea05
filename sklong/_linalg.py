"""Small symmetric matrices."""

from collections.abc import Sequence

import numpy as np

from sklong._arrays import Array, spans

SINGULAR = 1e-6  # a correlation matrix with a smaller eigenvalue is repaired
SMALL = 6  # rows of a matrix, up to which a stack is best worked on all at once
REPAIRED = 1e-3  # the least eigenvalue after a repair
_SMALL_PRODUCTS = bool(
    {"AVX512_SKX", "X86_V4"} & {*np.show_config("dicts").get("SIMD Extensions", {}).get("found", ())}
)


def inverse_root(matrix: Array, cutoff: float = 1e-13) -> Array:
    """W, of shape (size, rank), with W' M W = I, so that W W' is a generalised inverse.

    Rank is judged on the correlation scale, which makes it indifferent to units.
    """
    diagonal = np.diag(matrix)
    spread = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    values, vectors = np.linalg.eigh(matrix / np.outer(spread, spread))
    keep = values > cutoff * values.max(initial=0.0)
    return vectors[:, keep] / np.sqrt(values[keep]) / spread[:, None]


def inverse(matrix: Array) -> Array:
    """A generalised inverse of a positive semi-definite matrix."""
    root = inverse_root(matrix)
    return root @ root.T


def inverses(matrices: Array) -> Array:
    """For a stack of positive definite matrices. Small ones are swept all at once, which beats a call for each."""
    if matrices.shape[1] > SMALL:
        return np.linalg.inv(matrices)
    work = matrices.transpose(1, 2, 0).copy()
    for k in range(len(work)):
        pivot, row = 1 / work[k, k], work[k].copy()
        scaled = row * pivot
        work -= scaled[:, None] * row
        work[k] = work[:, k] = scaled
        work[k, k] = -pivot
    return np.negative(work, out=work).transpose(2, 0, 1)


def cross_products(flat: Array) -> Array:
    """``flat @ flat.T``. Under AVX-512, BLAS has a kernel for small general products that beats its symmetric one."""
    size = len(flat)
    if not (_SMALL_PRODUCTS and 1 < size <= 24):
        return np.dot(flat, flat.T)
    out, step = np.zeros((size, size)), 2**19 // size**2
    for at in range(0, flat.shape[1], step):
        part = flat[:, at : at + step]
        out[:-1] += part[:-1] @ part.T
    out[-1, :-1], out[-1, -1] = out[:-1, -1], flat[-1] @ flat[-1]
    return out


def to_correlation(matrix: Array) -> Array:
    """A covariance as a correlation. A variable with no variance is uncorrelated with the rest."""
    spread = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf))
    out = matrix / np.outer(spread, spread)
    np.fill_diagonal(out, 1.0)
    return (out + out.T) / 2


def repair_correlation(matrix: Array) -> tuple[Array, bool]:
    """A positive definite correlation matrix near `matrix`, and whether it differs.

    Negative eigenvalues are reflected, not cut to zero: a nearly singular result would give one contrast all the
    weight.
    """
    if np.linalg.eigvalsh(matrix)[0] >= SINGULAR:
        return matrix, False
    return to_correlation(positive_definite(matrix, REPAIRED)), True


def reflect(alpha: float, low: float, high: float) -> tuple[float, str | None]:
    """A correlation parameter reflected back into its valid range, and what was wrong with it."""
    if low * (1 - SINGULAR) <= alpha <= high * (1 - SINGULAR):
        return alpha, None
    edge = high if alpha > 0 else low
    inside = float(edge * (1 - np.clip(alpha / edge - 1, REPAIRED, 0.5)))
    return inside, f"it is {alpha:.3g}, outside the range from {low:.3g} to {high:.3g}"


def solve_lower(factor: Array, values: Array) -> Array:
    """Forward substitution for a stack of lower triangles (n, m, m) and right-hand sides (n, m, k)."""
    out = np.empty(values.shape)
    for j in range(factor.shape[1]):
        known = factor[:, j : j + 1, :j] @ out[:, :j]
        out[:, j] = (values[:, j] - known[:, 0]) / factor[:, j, j, None]
    return out


def positive_definite(matrix: Array, floor: float = 0.0) -> Array:
    """A symmetric matrix, or a stack, with its negative eigenvalues reflected and none below `floor`.

    As the repair of a Hessian, this gives a step uphill everywhere, and away from saddle points.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), floor)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def diagonal(rows: Array, matrix: Array) -> Array:
    """The diagonal of ``rows @ matrix @ rows.T``."""
    return np.einsum("kp,kp->k", rows @ matrix, rows)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Blocks may have no rows or no columns."""
    heights, widths = ([block.shape[axis] for block in blocks] for axis in (0, 1))
    out = np.zeros((sum(heights), sum(widths)))
    for block, rows, columns in zip(blocks, spans(heights), spans(widths), strict=True):
        out[rows, columns] = block
    return out
