"""Reading a formula's text: the columns that it names and the terms that it would make."""

import ast
import re
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from sklong._data import values
from sklong._data.frames import absent, column, has
from sklong._data.rewriting import respelled, rewrite, unknown_function
from sklong._data.transforms import as_typed, context, is_stateful
from sklong._messages import show

# A name in Q(), in backticks or bare; not one in a string, after a dot, called, or used as a keyword.
_NAME = re.compile(r"""Q\(['"](.+?)['"]\)|`(.+?)`|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))""")
_BY_ROW = {"where", "clip", "round", "around", "between", "astype", "abs", "sinc"}  # besides NumPy's ufuncs


@lru_cache(maxsize=256)
def parse(formula: str, intercept: bool) -> Any:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The formula {as_typed(formula)!r} cannot be read: {reason} Put a name with spaces between backticks, and "
            "arithmetic inside I(), as in I(age / 10)."
        ) from error
    if not isinstance(parsed, Sequence):
        raise ValueError(
            f"The formula {formula!r} must be one right-hand side, such as 'age * smoke'. The outcome is fit's y, "
            "and subject= takes the place of a grouping term."
        )
    return parsed if intercept else Formula([term for term in parsed if str(term) != "1"])


def as_meant(formula: str, frame: pd.DataFrame) -> tuple[str, list[str]]:
    """The formula to evaluate on this frame, and what to tell of it."""

    def holds(name: str) -> str:
        if not has(frame, name):
            return "numbers"
        if not values.is_numeric(series := column(frame, name)):
            return "labels"
        return "flag" if "/" in formula and series.nunique() <= 2 else "numbers"

    return rewrite(formula, holds)


def term_name(typed: str) -> str:
    """The name that a fit gives to one term as typed, such as "I(x ** 2)" for "x^2". Other text is left as it is."""
    try:
        meant, doubts = rewrite(typed, lambda name: "numbers")
        terms = parse(meant, False)
    except ValueError:
        return typed
    return as_typed(str(terms[0])) if len(terms) == 1 and not doubts and _is_one_term(typed) else typed


def _is_one_term(typed: str) -> bool:
    """As opposed to "a - b", which would pass for a."""
    while (shorter := re.sub(r"\([^()]*\)", "", typed)) != typed:
        typed = shorter
    return bool(typed.strip()) and not re.search(r"(?<![\^*])[-+]", typed)


def formula_columns(formula: Any, frame: pd.DataFrame, role: str, provided: Sequence[str] = ()) -> list[Hashable]:
    """The columns and index levels that a formula reads, in the order of X, after any of `provided`."""
    if not isinstance(formula, str):
        raise ValueError(f"{role} must be text, such as 'age * smoke'; got {show(formula)}.")
    for label in frame.columns:
        if not isinstance(label, str) and f"`{label}`" in formula:
            raise ValueError(f"Column {label} needs a name that is text to be in a formula. Use X.rename(columns=str).")
    meant = as_meant(formula, frame)[0]
    parsed = parse(meant, True)
    called = {name for name in context(meant) if f"{name}(" in meant and name not in map("".join, _NAME.findall(meant))}
    try:
        names = {str(name) for name in parsed.required_variables} - called
    except SyntaxError:  # formulaic 1.1 cannot list a name between backticks inside a call
        names = set()
    # formulaic's list leaves out what stateful transforms and Q() read, and columns named like a transform.
    for term in parsed:
        for factor in term.factors:
            names |= mentioned(factor.expr, frame, provided)
    for name in sorted(names):
        dotted = has(frame, name.partition(".")[0]) or any(other.startswith(f"{name}.") for other in names)
        if not has(frame, name) and name not in provided and not dotted:
            if re.search(rf"(?<![\w.]){re.escape(name)}\(", meant):
                raise ValueError(unknown_function(name, formula))
            raise ValueError(absent(frame, name, f"{name!r} in {role}={formula!r}"))
    return [label for label in dict.fromkeys([*provided, *frame.columns, *frame.index.names]) if label in names]


def mentioned(expression: str, frame: pd.DataFrame, provided: Sequence[str]) -> set[str]:
    """The columns that one factor reads."""
    words = _NAME.findall(expression)
    return {word for word in (expression, *map("".join, words)) if has(frame, word) or word in provided}


def makes_factor(expression: str, name: str) -> bool:
    """Whether this is C() of the column as it stands."""
    spellings = (name, f"`{name}`")
    return expression.startswith(tuple(f"C({spelling}{end}" for spelling in spellings for end in "),"))


def wrapped_in_c(formula: str, name: str) -> bool:
    if "C(" not in (formula := respelled(formula)):
        return False
    parsed = parse(_readable(formula), True)
    return any(makes_factor(factor.expr, name) for term in parsed for factor in term.factors)


@lru_cache(maxsize=256)
def _readable(formula: str) -> str:
    """A stored formula as it is, and one such as x**0.5, which formulaic cannot read, rewritten."""
    try:
        parse(formula, True)
    except ValueError:
        return rewrite(formula, lambda name: "numbers")[0]
    return formula


def most_terms(parsed: Any, data: pd.DataFrame) -> int:
    """About how many terms a formula makes, found before any is built."""
    total = 0
    for term in parsed:
        width = 1
        for factor in term.factors:
            for label in mentioned(factor.expr, data, ()):
                if factor.expr.startswith("C(") or (factor.expr == label and values.is_categorical(data[label])):
                    width *= max(data[label].nunique() - 1, 1)
        total += width
    return total


def repeats_quoted_name(term: str) -> bool:
    """formulaic gives the second use of a name between backticks a random alias, so a transform of it forgets."""
    quoted = re.findall("`.+?`", term)
    return len(quoted) > len(set(quoted))


def may_pool_rows(term: str) -> bool:
    """Whether a term calls a method or function that might look at more than one row, or repeats a transform."""
    stateful = re.findall(r"\b(?:center|scale|standardize|poly|bs|ns|cr|cs|cc)\(", term)
    if len(stateful) > len(set(stateful)) or (stateful and repeats_quoted_name(term)):
        return True
    calls = re.findall(r"\.(\w+)\s*\(|\b(?:max|min|sum|len)\(", term)
    return any(not isinstance(getattr(np, name, None), np.ufunc) for name in calls)


@lru_cache(maxsize=256)
def works_by_row(expression: str) -> bool:
    """Whether a factor is known to need only its own row, once its transforms have learned."""
    try:
        code = re.sub(r"`.+?`", lambda name: f"quoted{name[0].encode().hex()}", expression)
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        return False
    known = context(expression)
    calls = [(node.func.id, node) for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    stateful = [ast.dump(node) for name, node in calls if is_stateful(known.get(name))]
    if len(stateful) > len(set(stateful)) or (stateful and repeats_quoted_name(expression)):  # the second use forgets
        return False
    return all(name in known and name != "lag" for name, _ in calls) and all(map(_keeps_to_its_row, nodes))


def _keeps_to_its_row(node: ast.AST) -> bool:
    if not isinstance(node, ast.Attribute):
        return not isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension | ast.In | ast.NotIn | ast.Starred)
    found = getattr(np, node.attr, None)
    elementwise = isinstance(found, float) or (isinstance(found, np.ufunc) and found.signature is None)
    return elementwise or node.attr in _BY_ROW or getattr(node.value, "id", None) == "contr"
