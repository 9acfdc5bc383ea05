"""Many patterns of missed waves, against one plain inverse per subject."""

import numpy as np
import pytest

from sklong._models.qls import unbalanced
from sklong._models.qls.patterns import Inverses, groups_of
from sklong._structures.correlation import Dense
from tests.support import close

SIZE = 12
MATRIX = 0.8 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))


def plain_inverses(matrix, seen):
    out = np.zeros((len(seen), SIZE, SIZE))
    for inverse, own in zip(out, seen, strict=True):
        inverse[np.ix_(own, own)] = np.linalg.inv(matrix[np.ix_(own, own)])
    return out


def simulated(count=700):
    """From no wave to all of them."""
    rng = np.random.default_rng(0)
    seen = rng.random((count, SIZE)) < np.linspace(0, 1, count)[:, None]
    residual = rng.normal(size=seen.shape) @ np.linalg.cholesky(MATRIX).T * seen
    return unbalanced.Sample(residual, seen, rng.uniform(0.5, 2, count))


def test_inverses_and_their_products():
    sample = simulated(100)
    inverses, expected = Inverses(groups_of(sample.seen), MATRIX), plain_inverses(MATRIX, sample.seen)
    whole, values = np.concatenate([part for _, part in inverses.whole()]), np.random.default_rng(1).random((100, SIZE))
    close(whole, expected, 1e-12)
    assert not whole[~(sample.seen[:, :, None] & sample.seen[:, None])].any()
    close(inverses.times(values), np.einsum("nst,nt->ns", expected, values), 1e-12)


@pytest.mark.parametrize("most_products", [60, 1])
def test_both_stages_by_their_definitions(most_products, monkeypatch):
    monkeypatch.setattr(unbalanced, "_MOST_PRODUCTS", most_products)
    monkeypatch.setattr(unbalanced, "_CELLS", 2**14)
    sample, pairs = simulated(), np.triu_indices(SIZE, 1)
    assert sample.large
    assert (unbalanced.iterated_step(sample, MATRIX) is None) == (most_products == 1)
    first = unbalanced.stage_one(sample, np.eye(SIZE))
    second, inverses = unbalanced.stage_two(sample, first), plain_inverses(first, sample.seen)
    solved = np.einsum("nst,nt->ns", inverses, sample.residual)
    close(np.diag(first), 1, 1e-14)
    close((solved.T @ solved)[pairs] / len(solved), 0, 1e-8)
    close(np.average(inverses @ second @ inverses, axis=0, weights=sample.weight)[pairs], 0, 1e-12)


def test_a_pair_of_waves_that_hardly_any_subject_has_is_solved_like_the_others():
    sample = simulated()
    both = sample.seen[:, 0] & sample.seen[:, -1]
    share = np.where(both, 1e-11, 1.0)
    sample = unbalanced.Sample(sample.residual * np.sqrt(share)[:, None], sample.seen, share)
    first = unbalanced.stage_one(sample, np.eye(SIZE))
    sample.large = False
    close(first, unbalanced.stage_one(sample, np.eye(SIZE)), 1e-8)


@pytest.mark.parametrize("length", [5, 9, 11, 12])
@pytest.mark.parametrize("matrix", [MATRIX, 0.99999 + 0.00001 * MATRIX])
def test_a_dense_correlation_where_each_subject_has_its_own_waves(matrix, length):
    rng = np.random.default_rng(2)
    wave, z = np.sort(rng.random((SIZE, 60)).argsort(axis=0)[:length], axis=0), rng.normal(size=(3, length, 60))
    solved = np.stack([np.linalg.solve(matrix[np.ix_(own, own)], z[..., i].T).T for i, own in enumerate(wave.T)], -1)
    dense, unit = Dense(matrix), np.abs(solved).max()
    close(dense.solve(z, wave, None) / unit, solved / unit, 1e-9)
    close(dense.solve(z[0], wave, None) / unit, solved[0] / unit, 1e-9)
    close(dense.gram(z.copy(), wave, None) / unit, np.einsum("ptn,qtn->pq", z, solved) / unit, 1e-7)
