"""Rewriting a formula so that formulaic reads what was meant: powers, R's functions, and repeated transforms.

A fit stores the rewritten text and evaluates only that.
"""

import ast
import builtins
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sklong._data.logic import Logic, with_words
from sklong._data.transforms import as_typed, functions
from sklong._messages import count

_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_SPELLINGS = {"as.factor(": "C(", "factor(": "C(", "splines::": "", "Boundary.knots": "boundary_knots"}
_SPELLING = re.compile(rf"{_QUOTED}|(?<![\w.])(?:{'|'.join(map(re.escape, _SPELLINGS))})")
_ACROSS_ROWS = {"lag", "lead", "diff", "shift"}
_SEVERAL_COLUMNS = ("C(", "bs(", "ns(", "cr(", "cs(", "cc(", "poly(", "hashed(")


class Piece(NamedTuple):
    kind: str  # formulaic's "name", "value", "python" or "operator", or "group" for parentheses
    text: str
    inside: tuple["Piece", ...] = ()


def respelled(formula: str) -> str:
    """With R's names for what formulaic has too."""
    return _SPELLING.sub(lambda found: _SPELLINGS.get(found[0], found[0]), formula)


def rewrite(formula: str, holds: Callable[[str], str]) -> tuple[str, list[str]]:
    """The formula to evaluate, and what to tell of arithmetic in it that is not done.

    `holds` says whether a column has "labels", a "flag" or "numbers".
    """
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    text = respelled(formula)
    if found := re.search(r"(?<![\w.])((?:as|is)\.\w+)\(", re.sub(_QUOTED, "", text)):  # R's, and no Python
        raise ValueError(unknown_function(found[1], formula))
    try:
        typed = _pieces(iter(tokenize(text)), text)
        meant = _with_powers(typed, holds)
        final = _with_calls(meant, formula)
        return text if final == typed else _joined(final), list(_doubts(meant, holds))
    except (FormulaicError, SyntaxError):  # parsing says what is wrong
        return text, []


def unknown_function(name: str, formula: str) -> str:
    return (
        f"The function {name}() in the formula {formula!r} is unknown. A formula may call C(x), "
        "C(x, contr.treatment('reference')), I(), center(), scale(), poly(), bs(), ns(), cr(), offset(), log(), exp(), "
        "sqrt(), abs(), ifelse() and NumPy's functions, such as np.clip(). Compute anything else as a column of X."
    )


def _joined(pieces: tuple[Piece, ...]) -> str:
    return " ".join(piece.text for piece in pieces)


def _group(pieces: tuple[Piece, ...]) -> Piece:
    return Piece("group", f"({_joined(pieces)})", pieces)


def _pieces(tokens: Iterator[Any], source: str, nested: bool = False) -> tuple[Piece, ...]:
    pieces = []
    for token in tokens:
        kind, text, opener = token.kind.value, token.token, source[token.source_start]
        if kind == "context" and text in "([":
            pieces.append(_group(_pieces(tokens, source, nested=True)))
        elif kind == "context":
            if not nested:
                raise SyntaxError
            return tuple(pieces)
        elif opener in "`{%":
            pieces.append(Piece(kind, opener + text + opener.replace("{", "}")))
        elif kind == "operator":
            pieces.extend(Piece(kind, sign) for sign in re.findall(r"\*\*|\S", text))
        else:
            pieces.append(Piece(kind, text))
    if nested:
        raise SyntaxError
    return tuple(pieces)


def _leaves(piece: Piece) -> list[Piece]:
    return [leaf for part in piece.inside for leaf in _leaves(part)] if piece.kind == "group" else [piece]


def _is_number(piece: Piece, holds: Callable[[str], str]) -> bool:
    """Whether this is one column of numbers."""
    if piece.kind == "name":
        return holds(piece.text.strip("`")) != "labels"
    return piece.kind == "python" and not piece.text.startswith(_SEVERAL_COLUMNS)


def _is_power(base: Piece, exponent: tuple[Piece, ...], holds: Callable[[str], str]) -> bool:
    """As opposed to the crossing of terms, as in (a + b)**2."""
    leaves = _leaves(base)
    variables = [leaf for leaf in leaves if leaf.kind in ("name", "python")]
    if base.kind == "operator" or not all(_is_number(leaf, holds) for leaf in variables):
        return False
    signs = {leaf.text for leaf in leaves if leaf.kind == "operator"}
    constants = {leaf.text for leaf in leaves if leaf.kind == "value"} - {"0", "1"}
    return len(set(variables)) < 2 or bool(constants) or signs == {"-"} or not _joined(exponent).isdigit()


def _as_python(piece: Piece) -> str:
    if piece.kind == "group":
        return f"({' '.join(map(_as_python, piece.inside))})"
    if piece.text.startswith("{"):
        return f"({piece.text[1:-1]})"
    return f"`{piece.text}`" if piece.kind == "name" and re.fullmatch(r"\w+\.[\w.]+", piece.text) else piece.text


def _with_powers(pieces: tuple[Piece, ...], holds: Callable[[str], str]) -> tuple[Piece, ...]:
    out, at = [], 0
    while at < len(pieces):
        piece, end = pieces[at], at + 1
        while end + 1 < len(pieces) and pieces[end].text in ("**", "^"):
            end += 3 if pieces[end + 1].text in ("-", "+") else 2
        if end > at + 1 and _is_power(piece, pieces[at + 2 : end], holds):
            piece, at = Piece("python", f"I({' '.join(map(_as_python, pieces[at:end]))})"), end - 1
        elif piece.kind == "group":
            piece = _group(_with_powers(piece.inside, holds))
        out.append(piece)
        at += 1
    return tuple(out)


def _with_calls(pieces: tuple[Piece, ...], formula: str) -> tuple[Piece, ...]:
    out = []
    for piece in pieces:
        if piece.kind == "group":
            piece = _group(_with_calls(piece.inside, formula))
        elif piece.text.startswith("{"):
            piece = Piece("python", "{" + _code(piece.text[1:-1], formula) + "}")
        elif piece.kind == "python":
            piece = Piece("python", _code(piece.text, formula))
        out.append(piece)
    return tuple(out)


def _is_logical(node: ast.AST) -> bool:
    """Whether this may be true or false, so that ^ beside it is Python's exclusive or."""
    return any(isinstance(n, ast.Compare) or getattr(n, "attr", "") in ("isin", "astype") for n in ast.walk(node))


def _code(code: str, formula: str) -> str:
    """One Python expression, rewritten."""
    names: dict[str, str] = {}

    def masked(found: re.Match[str]) -> str:
        return names.setdefault(found[0], f"_quoted_{len(names)}_") if found[0][0] == "`" else found[0]

    text = re.sub(_QUOTED, masked, code).strip()
    try:
        before = ast.unparse(ast.parse(text, mode="eval"))
    except SyntaxError:  # it may be R's
        before = text
    text = with_words(text, _QUOTED)
    tree = ast.parse(text, mode="eval")
    carets = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)]
    if carets and not any(_is_logical(node.left) and _is_logical(node.right) for node in carets):
        # In the text, since ** binds more tightly than ^.
        tree = ast.parse(re.sub(rf"({_QUOTED})|\^", lambda found: found[1] or "**", text), mode="eval")
    tree = Logic().visit(tree)
    after = ast.unparse(_Calls(formula, tree.body).visit(tree))
    if after == before:
        return code
    for name, mask in names.items():
        after = after.replace(mask, name)
    return after


class _Calls(ast.NodeTransformer):
    """Checks the calls of one expression, and numbers those that formulaic would mistake."""

    def __init__(self, formula: str, root: ast.AST) -> None:
        self.formula, self.root = formula, root
        self.seen: Counter[str] = Counter()

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in ("TRUE", "FALSE"):
            node.value = ast.Constant(node.value.id == "TRUE")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", "")
        if name in _ACROSS_ROWS:
            raise ValueError(
                f"{name}() in the formula {self.formula!r} would run from one subject's rows into the next. Add each "
                "subject's earlier values as columns with sklong.preprocessing.LagFeatures, and name those."
            )
        text = ast.unparse(node)
        called = (
            getattr(np, name, None) if ast.unparse(node.func) == f"np.{name}" else functions().get(text.split("(")[0])
        )
        if isinstance(called, np.ufunc) and len(node.args) > called.nin:  # NumPy would write its result into the next
            raise ValueError(
                f"{name}() in the formula {self.formula!r} takes {count(called.nin, 'argument')}, not "
                f"{len(node.args)}. For a base write log(x, 2), and for several columns pmin(a, b, c) or pmax(a, b, c)."
            )
        self.generic_visit(node)
        if not isinstance(node.func, ast.Name):
            return node
        self.seen[text] += 1
        if name == "c":
            return ast.List(node.args, ast.Load())
        if name == "offset" and node is not self.root:
            raise ValueError(f"offset() must be a term of its own in the formula {self.formula!r}. Add it with +.")
        # formulaic files a transform's state under the text of its call, and hands it to only one call of that text.
        repeated = self.seen[text] > 1 and hasattr(functions().get(name), "__is_stateful_transform__")
        if repeated or name in ("offset", "exp10"):
            node.func.id = f"{name}__{self.seen[text]}"
        elif name not in functions() and not hasattr(builtins, name):
            raise ValueError(unknown_function(name, self.formula))
        return node


def _terms(pieces: tuple[Piece, ...]) -> set[frozenset[str]]:
    from formulaic import Formula

    parsed: Any = Formula(_joined(_with_calls(pieces, "")).rstrip("+- ") or "1")
    return {frozenset(factor.expr for factor in term.factors) for term in parsed} - {frozenset("1")}


def _doubts(pieces: tuple[Piece, ...], holds: Callable[[str], str]) -> Iterator[str]:
    """Operators that read like arithmetic, and do something else or nothing."""
    if any(piece.text in ("~", "|", ".") for piece in pieces):
        return
    signs = [at for at, piece in enumerate(pieces) if piece.text in ("+", "-")]
    for sign, end in zip([-1, *signs], [*signs, len(pieces)], strict=True):
        term = pieces[sign + 1 : end]
        text = as_typed(_joined(term))
        if sign >= 0 and pieces[sign].text == "-" and text not in ("", "0", "1"):
            if term[0].kind == "value" or not _terms(term) & _terms(pieces[:sign]):
                whole = as_typed(_joined(pieces[max(sign - 1, 0) : end]))
                yield f"'- {text}' does nothing, since there is no such term to remove. To subtract, write I({whole})."
            continue
        numbers = Counter(piece.text for piece in term if _is_number(piece, holds))
        for name in (name for name, times in numbers.items() if times > 1):
            yield f"{text!r} makes no square, since a term crossed with itself is that term. Write I({name}**2)."
        divided = len(term) > 2 and term[1].text == "/" and all(_is_number(piece, holds) for piece in term[:3:2])
        if divided and holds(term[0].text.strip("`")) != "flag":
            yield f"{text!r} is no ratio, since a / b stands for a + a:b. To divide, write I({text})."
        for piece in term:
            yield from _doubts(piece.inside, holds)
