"""Parsing expressions: a subset of Python's syntax, checked node by node and never run as Python."""

import ast
import keyword
import re
import unicodedata
import warnings
from functools import lru_cache
from itertools import accumulate

from orbitq.errors import InputError
from orbitq.limits import current_limits, over_limit

OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_MOST_BRACKETS = 200  # how deep Python's parser lets them nest
_ALLOWED = (
    *OPERATORS,
    *(ast.BinOp, ast.Compare, ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.Not, ast.USub, ast.UAdd),
    *(ast.IfExp, ast.Subscript, ast.List, ast.Call, ast.Name, ast.Load, ast.Constant),
)
_ADVICE: dict[type, str] = {
    ast.BitXor: "Write a power as a ** b.",
    ast.BitAnd: "Write 'and' for &.",
    ast.BitOr: "Write 'or' for |.",
    ast.Tuple: "Write decimals with a point, lists as [a, b] and matrix entries as m[i][j].",
    ast.Attribute: "Write functions without a prefix, as in sqrt(x).",
    ast.keyword: "Give arguments by position.",
}


def quoted(text: str) -> str:
    """`text` in quotes for a message, shortened if it is long."""
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def parse(text: str) -> ast.expr:
    """The syntax tree of `text`, which holds only the operations of the expression language."""
    return _parse(" ".join(text.split()), current_limits().depth)


@lru_cache(maxsize=2048)
def _parse(text: str, most_depth: int) -> ast.expr:
    too_deep = over_limit("depth", f"the expression {quoted(text)} is nested too deeply")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        if max(accumulate((sign in "([") - (sign in ")]") for sign in text), default=0) > _MOST_BRACKETS:
            raise too_deep from None
        reason = getattr(error, "msg", str(error))
        raise InputError(f"cannot read the expression {quoted(text)}: {_advice(text, reason)}") from None
    pending: list[tuple[ast.AST, int]] = [(tree, 1)]
    while pending:
        node, depth = pending.pop()
        if depth > most_depth:
            raise too_deep
        if not isinstance(node, _ALLOWED):
            advice = _ADVICE.get(type(node), "Use arithmetic, comparisons, and/or/not, if/else and indexing.")
            raise InputError(f"the expression {quoted(text)} uses syntax that is not supported. {advice}")
        pending.extend((child, depth + 1) for child in ast.iter_child_nodes(node))
    return tree


def _advice(text: str, reason: str) -> str:
    if not text:
        return "it is empty. Write a number or a formula."
    if re.search(r"\blambda\b", text):
        return "'lambda' is a reserved word. Use another name, such as arrival_rate."
    if re.search(r"(?<![=<>!])=(?!=)", text):
        return "write == to compare, and <= or >= with the sign first."
    if re.search(r"&&|\|\||!(?!=)", text):
        return "write 'and', 'or' and 'not' as words."
    return f"{reason.split('. ')[0]}. Check its brackets and operators; a product needs its *."


def check_name(name: str) -> None:
    """Refuse a name that an expression could not refer to."""
    if keyword.iskeyword(name) or name in ("inf", "true", "false"):
        raise InputError(f"'{name}' is a reserved word. Choose another name.")
    if not name.isidentifier():
        raise InputError(
            f"{quoted(name)} cannot be a name. Use letters, digits and underscores, and start with a letter."
        )


def spelling(name: str) -> str:
    """`name` as the parser reports it, which takes the micro sign for a Greek mu, for instance."""
    return unicodedata.normalize("NFKC", name)
