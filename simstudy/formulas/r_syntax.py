"""R's habits in a formula, respelled so that formulaic reads them as their author means them."""

import keyword
import re
from dataclasses import dataclass, field

from simstudy.expressions.syntax import FROM_R, QUOTED, backticked, is_respelled_by_python, unquoted
from simstudy.formulas.functions import FUNCTION_NAMES, R_FUNCTIONS, alias_of

_NAME = r"(?:[^\W\d]|[^\s\d\x00-\x7f])(?:[\w.]|[^\s\x00-\x7f])*"
"""The pattern of a name. Many scripts write vowels as marks, which are no letters to `re`."""
_TOKEN = re.compile(
    rf"{QUOTED}|(?<![\w.)\]]){_NAME}\(?|\.\w+\(|(?<=\))\s*[&|]\s*(?=\()|&&?|\|\|?|!(?!=)|%in%|[(){{}}^]"
)
_MODULES = ("np", "contr")
_PYTHON_WORDS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_ACCESSORS = ("str", "cat", "values")
_HINTS = {
    "cut": "Make the classes under `population.derive`, as in sc: cut(wp, [1, 5, 50]), and write C(sc).",
    "relevel": 'Write C(x, contr.treatment("level")).',
    "ordered": "Write C(x, contr.poly).",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "s": "Write cr(x, df=4) or bs(x, df=4) for a spline.",
    "interaction": "Write C(a):C(b).",
    "offset": "There are no offsets. Divide the response under `population.derive`, or enter it as a term.",
}


@dataclass
class Spelling:
    """A name that Python or formulaic would misread becomes an alias."""

    text: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    """The column that each alias stands for."""
    as_typed: dict[str, str] = field(default_factory=dict)
    """What the user typed in the place of each alias."""
    advice: str | None = None
    """A warning about something that is valid, but does not mean what it seems to."""
    has_lookalike: bool = False
    """Whether Python would have taken a name for another."""

    def restored(self, text: str) -> str:
        return re.sub(r"_alias_\d+_|_r_\w+?_(?=\()", lambda alias: self.as_typed.get(alias[0], alias[0]), text)

    def alias(self, column: str, typed: str) -> str:
        known = [alias for alias, name in self.columns.items() if (name, self.as_typed[alias]) == (column, typed)]
        alias = known[0] if known else f"_alias_{len(self.columns)}_"
        self.columns[alias] = column
        self.as_typed[alias] = typed
        return alias


def is_plain_name(name: str) -> bool:
    """Whether a column's name means just that column wherever it stands in a formula."""
    is_word = name.isidentifier() and not is_respelled_by_python(name) and bool(re.fullmatch(r"\w+", name))
    return is_word and not (is_taken(name) or keyword.iskeyword(name) or name in ("TRUE", "FALSE", "T", "F"))


def is_taken(name: str) -> bool:
    """Whether a column of this name would hide a function, an alias or the intercept."""
    return name in FUNCTION_NAMES or name.startswith("_") or name == "Intercept"


def hint_for(function: str) -> str:
    return _HINTS.get(function, "")


def respell(text: str, keeps_signs: bool = True) -> Spelling:
    """Respell a formula for formulaic. Where that cannot be done, it raises a ValueError with the spelling to use.

    With `keeps_signs`, an & or | between two brackets stays as it is, and binds as tightly as it does in Python.
    """
    spelling = Spelling()
    is_call: list[bool] = []  # for each bracket that is open

    def replace(match: re.Match[str]) -> str:
        token = match[0]
        inside = any(is_call)
        if token in ")}":
            del is_call[-1:]
        elif token in "({" or (token.endswith("(") and token[0] not in "'\"`"):
            is_call.append(token != "(")
            return _called(spelling, token[:-1]) + token[-1]
        elif not inside:
            return _term(spelling, token)
        elif token.startswith("`"):
            return spelling.alias(unquoted(token), token)
        elif re.fullmatch(_NAME, token):
            return _word(spelling, token, text[: match.start()], text[match.end() :])
        elif token.strip() in ("&", "|"):
            is_between_brackets = text[match.start() - 1] == ")" and text[match.end() :].startswith("(")
            return token if keeps_signs and is_between_brackets else FROM_R[token.strip()]
        return FROM_R.get(token, token) if inside else token

    spelling.text = _TOKEN.sub(replace, text)
    outside = _outside_calls(spelling.text)
    if re.search(r"(^|[\s+(*:])\.($|[\s+)*:^-])", outside):
        raise ValueError("name the columns: a dot does not stand for all the others")
    for base, power in re.findall(r"([\w.]+|\))\s*(?:\^|\*\*)\s*([\d.]+|\()", outside):
        if power == "(" or len(power) > 1 or re.search(r"(\^|\*\*)\s*\d\s*(\^|\*\*)", outside):
            raise ValueError("outside I(), a power crosses terms and must be one digit. Write I(x ** 2) for a square")
        if base != ")":
            spelling.advice = (
                f"outside I(), a power only crosses terms, so ^{power} does nothing. Write I(x ** {power})"
            )
    return spelling


def _outside_calls(text: str) -> str:
    """The formula with each call and quoted name as a plain word."""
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


def _term(spelling: Spelling, token: str) -> str:
    """Respell what stands outside any call. There a name is shown without its backticks."""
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


def _word(spelling: Spelling, word: str, before: str, after: str) -> str:
    """Respell a word inside a call, which stands between these texts."""
    if re.match(r"\s*=(?!=)", after):  # the name of an argument
        return word.replace(".", "_")
    if re.match(r"\s*\(", after) and word in FUNCTION_NAMES:
        return word
    if word in ("T", "F") and re.search(r"\w\s*=\s*$", before):
        return "True" if word == "T" else "False"
    return _name(spelling, word)


def _called(spelling: Spelling, name: str) -> str:
    if name in R_FUNCTIONS:
        spelling.as_typed[alias_of(name)] = name
        return alias_of(name)
    owner, _, method = name.rpartition(".")
    if not owner or owner.partition(".")[0] in _MODULES:
        return name
    return f"{_name(spelling, owner)}.{method}"


def _name(spelling: Spelling, name: str) -> str:
    if name in ("TRUE", "FALSE"):
        return name.title()
    column, dot, last = name.rpartition(".")
    if dot and last in _ACCESSORS:
        return f"{_name(spelling, column)}.{last}"
    if dot and name.partition(".")[0] in _MODULES:
        return name
    spelling.has_lookalike |= is_respelled_by_python(name)
    if is_plain_name(name) or name in _PYTHON_WORDS:
        return name
    return spelling.alias(name, name)
