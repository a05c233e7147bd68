"""Parsing an expression. The syntax is Python's, with R's operators and with backticks around unusual names."""

import ast
import keyword
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from simstudy.base import limits

_SHOWN_CHARACTERS = 200
_LARGEST_NUMBER = float(np.finfo(float).max)
_CODE_FUNCTIONS = ("upper", "lower", "paste")
"""These functions take codes and return codes."""
TOO_DEEP = (
    f"the expression is too long or too deeply nested. A column's expression may chain "
    f"{limits.EXPRESSION_TERMS:,} terms and nest {limits.EXPRESSION_NESTING} levels. Split it into several columns."
)
FROM_R = {"&&": " and ", "&": " and ", "||": " or ", "|": " or ", "^": "**", "!": " not ", "%in%": " in "}
"""The Python spelling of each of R's operators."""
CONSTANTS = {"inf": np.inf, "Inf": np.inf, "TRUE": 1.0, "FALSE": 0.0}
QUOTED = r"""'[^']*'|"[^"]*"|`(?:[^`]|``)*`"""
"""The pattern of a text, or of a name in backticks. A backtick inside a name is written twice."""
_TOKEN = re.compile(rf"{QUOTED}|&&?|\|\|?|\^|!(?!=)|%in%|(?:\w|[^\s\x00-\x7f])+")


def backticked(column: str) -> str:
    return f"`{column.replace('`', '``')}`"


def unquoted(token: str) -> str:
    """Return the column name inside a token that is enclosed in backticks."""
    return unicodedata.normalize("NFC", token[1:-1].replace("``", "`"))


def is_respelled_by_python(word: str) -> bool:
    """Whether Python's parser would change this name by Unicode normalisation, as with a ligature or a micro sign."""
    return word.isidentifier() and not unicodedata.is_normalized("NFKC", word)


def as_written(column: str) -> str:
    """Return a column's name as it must be written in an expression, with backticks if it needs them."""
    is_plain = column.isidentifier() and not keyword.iskeyword(column) and column not in CONSTANTS
    return column if is_plain and not is_respelled_by_python(column) else backticked(column)


def column_and_constants(node: ast.AST) -> tuple[ast.Name, list[str | float]] | None:
    """Return the column and the constants of a test such as ind == "47.10" or sc not in [1, 2]; otherwise None."""
    if not (isinstance(node, ast.Compare) and len(node.ops) == 1):
        return None
    column, given = node.left, node.comparators[0]
    if isinstance(node.ops[0], ast.Eq | ast.NotEq):
        if not isinstance(column, ast.Name):
            column, given = given, column
        items = [given]
    elif isinstance(node.ops[0], ast.In | ast.NotIn) and isinstance(given, ast.List | ast.Tuple):
        items = given.elts
    else:
        return None
    if not isinstance(column, ast.Name) or column.id in CONSTANTS:
        return None
    values: list[str | float] = []
    for item in items:
        if not (isinstance(item, ast.Constant) and isinstance(item.value, str | int | float)):
            return None
        values.append(item.value if isinstance(item.value, str) else float(item.value))
    return column, values


def function_of(call: ast.Call) -> str:
    """Return the name of the function that is called, without any prefix "np."."""
    return ast.unparse(call.func).removeprefix("np.")


def code_arguments(call: ast.Call) -> list[ast.expr]:
    """Return the arguments that the function takes as codes, even if they look like numbers."""
    if function_of(call) in _CODE_FUNCTIONS:
        return [*call.args, *(item.value for item in call.keywords)]
    return call.args[:1] if function_of(call) == "left" else []


def makes_codes(node: ast.expr) -> bool:
    """Whether the node's value comes from upper(), lower() or paste() in at least some rows, and so is a code."""
    if not isinstance(node, ast.Call):
        return False
    if function_of(node) in ("where", "fill_missing"):
        return any(map(makes_codes, node.args[-2:]))
    return function_of(node) in _CODE_FUNCTIONS


def shortened(text: str) -> str:
    """Cut an expression to a length that fits in an error message."""
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."


class Parsed(NamedTuple):
    """The syntax tree of an expression."""

    root: ast.expr
    aliases: dict[str, str]
    """The column behind each placeholder name. A name that Python would misread is replaced by a placeholder."""

    def column_of(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)


def parse(text: str) -> Parsed:
    """Parse an expression and check it against the limits. A ValueError says what is wrong."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ValueError(f"the expression has {len(text):,} characters; the limit is {limits.EXPRESSION_CHARACTERS:,}.")
    aliases: dict[str, str] = {}

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        if token.startswith("`"):
            column = unquoted(token)
        elif is_respelled_by_python(token) or token.startswith("_quoted_"):
            column = token
        else:
            return FROM_R.get(token, token)
        alias = f"_quoted_{len(aliases)}"
        aliases[alias] = column
        return alias

    python = _TOKEN.sub(translate, text)
    try:
        root = ast.parse(f"({python})", mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError(TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        if _bracket_depth(python) >= limits.EXPRESSION_NESTING:
            raise ValueError(TOO_DEEP) from None
        hint = "Compare with ==, put a code like 0111 in quotes, and a column name with spaces in `backticks`."
        if "is.na" in text:
            hint += " For is.na(x), write is_missing(x)."
        raise ValueError(f"cannot read '{shortened(text)}'. {hint}") from error
    check_size(root)
    return Parsed(root, aliases)


def _bracket_depth(python: str) -> int:
    """Return the deepest nesting of brackets in the text, ignoring those inside quotes."""
    steps = [1 if bracket in "([" else -1 for bracket in re.findall(r"[()\[\]]", re.sub(QUOTED, "", python))]
    return int(np.cumsum([0, *steps]).max())


def check_size(root: ast.AST) -> None:
    """Raise a ValueError if a syntax tree is too deep or too long, or has a number that is too large.

    A chain such as a + b - c counts as one level of nesting.
    """
    pending = [(root, 0, 1)]
    while pending:
        node, nesting, terms = pending.pop()
        if nesting > limits.EXPRESSION_NESTING or terms > limits.EXPRESSION_TERMS:
            raise ValueError(TOO_DEEP)
        if isinstance(node, ast.Constant) and isinstance(node.value, int) and node.value > _LARGEST_NUMBER:
            raise ValueError(f"a number in the expression is too large. The largest is {_LARGEST_NUMBER:.3g}.")
        for child in ast.iter_child_nodes(node):
            if not isinstance(child, ast.expr | ast.keyword):
                continue
            continues_chain = isinstance(node, ast.BinOp) and child is node.left
            pending.append((child, nesting, terms + 1) if continues_chain else (child, nesting + 1, 1))
