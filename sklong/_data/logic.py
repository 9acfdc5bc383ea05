"""Conditions in a formula, read as in R. Python takes & and | before comparisons, and NumPy adds truths as "or"."""

import ast
import re

_WORDS = {"&": " and ", "|": " or ", "!": " not "}


def with_words(code: str, quoted: str) -> str:
    """With Python's and, or and not, which bind as R's signs do. Text that matches `quoted` is left alone."""
    return re.sub(rf"{quoted}|[&|]|!(?!=)", lambda found: _WORDS.get(found[0], found[0]), code).strip()


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        joins = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult)
        return joins and _is_condition(node.left) and _is_condition(node.right)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert) and _is_condition(node.operand)
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", "") in ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
    return isinstance(node, ast.Compare)


def _truth(node: ast.expr) -> ast.expr:
    """A flag as a condition, since it reaches a formula as a number."""
    return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]) if isinstance(node, ast.Name) else node


class Logic(ast.NodeTransformer):
    """Turns and, or and not into what works on whole columns, and makes sums of conditions count."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        on_bits = any(isinstance(part, ast.Constant) for part in node.values)
        joined, *rest = node.values if on_bits else map(_truth, node.values)
        for part in rest:
            joined = ast.BinOp(joined, sign, part)
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)]) if isinstance(node.op, ast.Not) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub) and _is_condition(node.left) and _is_condition(node.right):
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
        return node
