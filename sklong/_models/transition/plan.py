"""Which parameters a model has, as learned from the counts of its moves."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from sklong._arrays import Array
from sklong._data.panel import Schema, coding_name
from sklong._engine.blocks import Blocks
from sklong._messages import count, listing
from sklong._models.transition.equations import ASSOCIATION, BASELINE, TRANSITION, Key, TransitionBlock
from sklong._models.transition.histories import Chain, binary_chain, choose_chain, first_code

ASSOCIATION_FORMULA = "association_formula"
MAX_PARAMETERS = 2000
MAX_PATHS = 4096  # of a response: its states to the power order + 1


def state_counts(schema: Schema) -> list[int]:
    return [len(classes) for classes in schema["target"]["classes"] or []]


def terms_by_response(schema: Schema) -> list[list[str]]:
    return [schema["codings"][coding_name(schema, j)]["terms"] for j in range(len(schema["target"]["names"]))]


def association_terms(schema: Schema) -> list[str]:
    coding = schema["codings"].get(ASSOCIATION_FORMULA)
    return [] if coding is None else coding["terms"][int(coding["intercept"]) :]


def is_joint(schema: Schema, order: int) -> bool:
    """Whether the thesis's equations apply."""
    return order == 1 and max(state_counts(schema)) == 2


@dataclass(frozen=True)
class Plan:
    joint: bool
    first_wave: int
    n_steps: int
    chains: list[Chain]
    intercepts: list[bool]
    counts: list[Array]  # by response: the steps, by history and next state
    at_entry: list[Array]  # by response: the subjects, by state at the first wave
    cells: dict[Key, Array]  # by pair of responses: (cell, 2), the pairs of states that have an odds ratio

    @cached_property
    def moves(self) -> dict[Key, Array]:
        """Each regression's states, the reference first."""
        return {
            (TRANSITION, j, code): np.r_[code % len(moves), np.flatnonzero(moves)]
            for j, chain in enumerate(self.chains)
            for code, moves in enumerate(chain["moves"])
            if moves.any()
        }

    @cached_property
    def entries(self) -> dict[Key, Array]:
        return {(BASELINE, j): chain["entry"] for j, chain in enumerate(self.chains) if len(chain["entry"]) > 1}


def make_plan(blocks: Blocks, schema: Schema, order: int, ranks: list[int]) -> Plan:
    """`ranks` are each response's terms, less the collinear ones."""
    sizes, joint, first = state_counts(schema), is_joint(schema, order), min(blocks.collect(_earliest))
    n_steps, *totals = blocks.total(_counts, sizes, order, first)
    counts, at_entry = totals[::2], totals[1::2]
    pairs = [(ASSOCIATION, j, k) for j, k in combinations(range(len(sizes)), 2)]
    if joint:
        chains, cells = [binary_chain() for _ in sizes], {key: np.argwhere(np.ones((2, 2))) for key in pairs}
    else:
        chains = [choose_chain(c, entry, order, rank) for c, entry, rank in zip(counts, at_entry, ranks, strict=True)]
        tables = blocks.total(_pairs_at_risk, chains, pairs)
        cells = {key: np.argwhere(table) for key, table in zip(pairs, tables, strict=True) if table.any()}
    intercepts = [schema["codings"][coding_name(schema, j)]["intercept"] for j in range(len(sizes))]
    moves = [chain["moves"].sum() + len(chain["entry"]) - 1 for chain in chains]
    _refuse_large(schema, _n_parameters(schema, moves, [len(found) for found in cells.values()]))
    if not any(moves):
        raise ValueError(
            f"{listing(schema['target']['names'])}: every subject starts in the same state, and none is seen to move "
            "between consecutive waves, so there is nothing to estimate. Check time=, or use OrdinalGEEClassifier."
        )
    return Plan(joint, first, n_steps, chains, intercepts, counts, at_entry, cells)


def _earliest(block: TransitionBlock) -> int:
    return int(block.wave.min())


def _counts(block: TransitionBlock, sizes: list[int], order: int, first: int) -> tuple[int | Array, ...]:
    out: list[int | Array] = [len(block.steps)]
    for n, history, after, y in zip(sizes, block.history, block.after, block.y[:, block.wave == first], strict=True):
        paths = (n * history.astype(np.intp) + after)[history >= 0]
        out.append(np.bincount(paths, minlength=n * first_code(n, order + 1)).reshape(-1, n))
        out.append(np.bincount(y[~np.isnan(y)].astype(np.intp), minlength=n))
    return tuple(out)


def movable(block: TransitionBlock, chains: list[Chain]) -> Array:
    """(response, step): the state being left, or -1 if it is not seen or the model allows no move."""
    able = [(chain["moves"].sum(axis=1) > 0)[chain["model"]][h] for chain, h in zip(chains, block.history, strict=True)]
    return np.where(able, block.state, np.int8(-1))


def _pairs_at_risk(block: TransitionBlock, chains: list[Chain], pairs: list[Key]) -> tuple[Array, ...]:
    state, tables = movable(block, chains), []
    for _, j, k in pairs:
        tables.append(np.zeros((len(chains[j]["wide"]) + 1, len(chains[k]["wide"]) + 1), dtype=int))
        tables[-1][state[j], state[k]] = 1
    return tuple(table[:-1, :-1] for table in tables)


def _n_parameters(schema: Schema, moves: list[int], cells: list[int]) -> int:
    slopes = len(association_terms(schema))
    return int(np.dot(moves, [len(terms) for terms in terms_by_response(schema)])) + sum(cells) + slopes * len(cells)


def most_parameters(schema: Schema, order: int) -> int:
    """If every move is seen."""
    sizes = state_counts(schema)
    moves = [(first_code(n, order + 1) + 1) * (n - 1) for n in sizes]
    return _n_parameters(schema, moves, [a * b for a, b in combinations(sizes, 2)])


def check_size(schema: Schema, order: int) -> None:
    """The refusals that need no pass over the data."""
    names, sizes = schema["target"]["names"], state_counts(schema)
    if ASSOCIATION_FORMULA in schema["codings"] and len(names) == 1:
        raise ValueError("association_formula needs two or more responses, but y has one. Leave it out.")
    if max(sizes) ** min(order + 1, 64) > MAX_PATHS:
        raise ValueError(
            f"The response {names[int(np.argmax(sizes))]!r} has {max(sizes)} states, so order={order} makes "
            f"{max(sizes)}^{order + 1} sequences of them; the limit is {MAX_PATHS:,}. Lower order, or merge states."
        )
    least = _n_parameters(schema, [1] * len(sizes), [1] * (len(sizes) * (len(sizes) - 1) // 2))
    _refuse_large(schema, most_parameters(schema, order) if is_joint(schema, order) else least)


def _refuse_large(schema: Schema, size: int) -> None:
    if size > MAX_PARAMETERS:
        terms = terms_by_response(schema)
        raise ValueError(
            f"{count(len(terms), 'response')} and {count(max(map(len, terms)), 'term')} make at least {size:,} "
            f"parameters; the limit is {MAX_PARAMETERS:,}. Use fewer responses, covariates or states, or a lower order."
        )
