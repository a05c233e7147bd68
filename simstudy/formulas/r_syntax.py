"""Translation of R's formula syntax into a form that formulaic reads with the same meaning."""

import keyword
import re
from dataclasses import dataclass, field

from simstudy.expressions.syntax import FROM_R, QUOTED, backticked, is_respelled_by_python, unquoted
from simstudy.formulas.functions import FUNCTION_NAMES, R_FUNCTIONS, alias_of

_NAME = r"(?:[^\W\d]|[^\s\d\x00-\x7f])(?:[\w.]|[^\s\x00-\x7f])*"
"""The regular expression for a name. It allows any non-ASCII character that is not a space.

Many scripts write vowels as combining marks, which `re` does not count as letters.
"""
_TOKEN = re.compile(
    rf"{QUOTED}|(?<![\w.)\]]){_NAME}\(?|\.\w+\(|(?<=\))\s*[&|]\s*(?=\()|&&?|\|\|?|!(?!=)|%in%|[(){{}}^]"
)
"""The regular expression for what may need translating: quoted text, names, calls, R's operators and brackets."""
MODULE_PREFIXES = ("np", "contr")
"""The prefixes of dotted names that are not columns, as in np.log and contr.treatment."""
_PYTHON_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_ACCESSORS = ("str", "cat", "values")
"""The pandas attributes that may follow a column's name after a dot, as in x.str."""
_HINTS = {
    "cut": "Make the classes under `population.derive`, as in sc: cut(wp, [1, 5, 50]), and write C(sc).",
    "relevel": 'Write C(x, contr.treatment("level")).',
    "ordered": "Write C(x, contr.poly).",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "s": "Write cr(x, df=4) or bs(x, df=4) for a spline.",
    "interaction": "Write C(a):C(b).",
    "offset": "Offsets are not supported. Divide the response under `population.derive`, or enter it as a term.",
}
"""What to write in place of each R function that formulas do not support."""


@dataclass
class Spelling:
    """A formula translated for formulaic, with what is needed to show it again as the user typed it.

    Each name that Python or formulaic would misread is replaced by an alias.
    """

    text: str = ""
    """The translated formula."""
    columns: dict[str, str] = field(default_factory=dict)
    """The column that each alias stands for."""
    as_typed: dict[str, str] = field(default_factory=dict)
    """The text that the user typed in the place of each alias."""
    advice: str | None = None
    """A warning about a part of the formula that is valid but does not mean what it seems to, or None."""
    has_lookalike: bool = False
    """Whether the formula has a name that Python would normalise to another, such as one with a ligature."""

    def restored(self, text: str) -> str:
        """Return `text` with each alias replaced by what the user typed, for messages and column names."""
        return re.sub(r"_alias_\d+_|_r_\w+?_(?=\()", lambda alias: self.as_typed.get(alias[0], alias[0]), text)

    def alias(self, column: str, typed: str) -> str:
        """Return the alias for a column that the user wrote as `typed`. A new alias is recorded on first use."""
        known = [alias for alias, name in self.columns.items() if (name, self.as_typed[alias]) == (column, typed)]
        alias = known[0] if known else f"_alias_{len(self.columns)}_"
        self.columns[alias] = column
        self.as_typed[alias] = typed
        return alias


def is_plain_name(name: str) -> bool:
    """Whether a column's name can stand anywhere in a formula as it is, without backticks or an alias."""
    is_word = name.isidentifier() and not is_respelled_by_python(name) and bool(re.fullmatch(r"\w+", name))
    return is_word and not (is_reserved(name) or keyword.iskeyword(name) or name in ("TRUE", "FALSE", "T", "F"))


def is_reserved(name: str) -> bool:
    """Whether a column with this name would clash with a function, an internal alias or the intercept."""
    return name in FUNCTION_NAMES or name.startswith("_") or name == "Intercept"


def hint_for(function: str) -> str:
    """Return advice on what to write in place of an unsupported R function, or "" if there is none."""
    return _HINTS.get(function, "")


def respell(text: str, keeps_symbols: bool = True) -> Spelling:
    """Translate a formula from R's syntax for formulaic. If that is impossible, a ValueError says what to write.

    Inside calls, & and | become `and` and `or`, which have the same precedence as R's operators. With `keeps_symbols`,
    an & or | between two brackets stays as it is, and so binds as tightly as it does in Python.
    """
    spelling = Spelling()
    is_call: list[bool] = []  # for each open bracket, whether it belongs to a call

    def replace(match: re.Match[str]) -> str:
        token = match[0]
        is_inside_call = any(is_call)
        if token in ")}":
            del is_call[-1:]
        elif token in "({" or (token.endswith("(") and token[0] not in "'\"`"):
            is_call.append(token != "(")
            return _respell_function(spelling, token[:-1]) + token[-1]
        elif not is_inside_call:
            return _respell_outside_call(spelling, token)
        elif token.startswith("`"):
            return spelling.alias(unquoted(token), token)
        elif re.fullmatch(_NAME, token):
            return _respell_inside_call(spelling, token, text[: match.start()], text[match.end() :])
        elif token.strip() in ("&", "|"):
            is_between_brackets = text[match.start() - 1] == ")" and text[match.end() :].startswith("(")
            return token if keeps_symbols and is_between_brackets else FROM_R[token.strip()]
        return FROM_R.get(token, token) if is_inside_call else token

    spelling.text = _TOKEN.sub(replace, text)
    outside = _mask_calls(spelling.text)
    if re.search(r"(^|[\s+(*:])\.($|[\s+)*:^-])", outside):
        raise ValueError("R's dot for all the other columns is not supported, so name the columns one by one")
    for base, power in re.findall(r"([\w.]+|\))\s*(?:\^|\*\*)\s*([\d.]+|\()", outside):
        if power == "(" or len(power) > 1 or re.search(r"(\^|\*\*)\s*\d\s*(\^|\*\*)", outside):
            raise ValueError(
                "outside I(), ^ and ** give the interactions of terms up to an order, which must be one digit. "
                "Write I(x ** 2) for a square"
            )
        if base != ")":
            spelling.advice = (
                f"outside I(), ^ only gives the interactions of several terms, so ^{power} does nothing. "
                f"Write I(x ** {power}) for a power"
            )
    return spelling


def _mask_calls(text: str) -> str:
    """Return the formula with the arguments of calls and all quoted text masked by the letter x.

    What remains are the operators between the terms.
    """
    text = re.sub(QUOTED, "x", text)
    is_call: list[bool] = []
    kept = []
    for before, letter in zip(" " + text, text, strict=False):
        if letter in "({":
            is_call.append(letter == "{" or bool(re.match(r"\w", before)))
        kept.append("x" if any(is_call) else letter)
        if letter in ")}":
            del is_call[-1:]
    return "".join(kept)


def _respell_outside_call(spelling: Spelling, token: str) -> str:
    """Translate a token that stands outside any call. A name there is later shown without its backticks."""
    if token.strip() in ("|", "||"):
        raise ValueError(
            "leave out the term with |. Every mixed model has a random intercept for `population.domain`, and "
            "random slopes go in the estimator's option `random`, as in random: x"
        )
    if token.startswith("`"):
        name = unquoted(token)
    elif re.fullmatch(_NAME, token):
        name = token
    else:
        return token
    if is_plain_name(name):
        return token if token == name else f" {name} "
    return f" {spelling.alias(name, backticked(name) if name == 'Intercept' else name)} "


def _respell_inside_call(spelling: Spelling, word: str, before: str, after: str) -> str:
    """Translate a word inside a call: an argument's name, a function, R's T or F, or a column.

    `before` and `after` are the formula's text on either side of the word.
    """
    if re.match(r"\s*=(?!=)", after):  # the name of an argument
        return word.replace(".", "_")
    if re.match(r"\s*\(", after) and word in FUNCTION_NAMES:
        return word
    if word in ("T", "F") and re.search(r"\w\s*=\s*$", before):
        return "True" if word == "T" else "False"
    return _respell_value(spelling, word)


def _respell_function(spelling: Spelling, name: str) -> str:
    """Translate the name before the opening bracket of a call, such as `as.factor`, `np.log` or `hh.size.max`."""
    if name in R_FUNCTIONS:
        spelling.as_typed[alias_of(name)] = name
        return alias_of(name)
    owner, _, method = name.rpartition(".")
    if not owner or owner.partition(".")[0] in MODULE_PREFIXES:
        return name
    return f"{_respell_value(spelling, owner)}.{method}"


def _respell_value(spelling: Spelling, name: str) -> str:
    """Translate a name that is used as a value inside a call. A column that Python would misread gets an alias."""
    if name in ("TRUE", "FALSE"):
        return name.title()
    column, dot, last = name.rpartition(".")
    if dot and last in _ACCESSORS:
        return f"{_respell_value(spelling, column)}.{last}"
    if dot and name.partition(".")[0] in MODULE_PREFIXES:
        return name
    spelling.has_lookalike |= is_respelled_by_python(name)
    if is_plain_name(name) or name in _PYTHON_WORDS:
        return name
    return spelling.alias(name, name)
