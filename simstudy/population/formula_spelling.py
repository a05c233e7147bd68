"""R's habits in a formula, respelled so that formulaic reads them as their author means them."""

import keyword
import re
from dataclasses import dataclass, field

from formulaic.transforms import TRANSFORMS

from simstudy.tables.expressions import FROM_R

R_FUNCTIONS = ("as.factor", "as.character", "as.numeric", "as.integer", "is.na")
_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`|(?<![\w.)\]])[^\W\d][\w.]*\(?|\.\w+\(|(?<=\))\s*[&|]\s*(?=\()|&&?|\|\|?|!(?!=)|%in%|[(){}^]"""
)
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
    """Inside a call, a name that Python would misread becomes an alias."""

    text: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    """The column that each alias stands for."""
    as_typed: dict[str, str] = field(default_factory=dict)
    """What the user typed in the place of each alias."""
    advice: str | None = None
    """A warning about something that is valid, but does not mean what it seems to."""

    def restored(self, text: str) -> str:
        return re.sub(r"_alias_\d+_|_r_\w+?_(?=\()", lambda alias: self.as_typed.get(alias[0], alias[0]), text)

    def _alias(self, column: str, typed: str) -> str:
        known = [alias for alias, shown in self.as_typed.items() if shown == typed]
        alias = known[0] if known else f"_alias_{len(self.columns)}_"
        self.columns[alias] = column
        self.as_typed[alias] = typed
        return alias


def alias_of(function: str) -> str:
    return f"_r_{function.replace('.', '_')}_"


def hint_for(function: str) -> str:
    return _HINTS.get(function, "")


def respell(text: str) -> Spelling:
    """Respell a formula for formulaic. Where that cannot be done, it raises a ValueError with the spelling to use."""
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
            if "|" in token and token[0] not in "'\"`":
                raise ValueError(
                    "leave out the term with |. Every mixed model has a random intercept for `population.domain`, and "
                    "random slopes go in the estimator's option `random`, as in random: x"
                )
        elif token.startswith("`"):
            return spelling._alias(token[1:-1], token)
        elif re.fullmatch(r"[^\W\d][\w.]*", token):
            is_argument = re.search(r"\w\s*=\s*$", text[: match.start()])
            if is_argument and token in ("T", "F"):
                return "True" if token == "T" else "False"
            return _name(spelling, token)
        elif not (text[match.start() - 1] == ")" and text[match.end() :].startswith("(") and token.strip() in "&|"):
            return FROM_R.get(token, token)
        return token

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
    text = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`""", "x", text)
    is_call: list[bool] = []
    kept = []
    for before, letter in zip(" " + text, text, strict=False):
        if letter in "({":
            is_call.append(letter == "{" or bool(re.match(r"\w", before)))
        kept.append("x" if any(is_call) else letter)
        if letter in ")}":
            del is_call[-1:]
    return "".join(kept)


def _called(spelling: Spelling, name: str) -> str:
    if name in R_FUNCTIONS:
        spelling.as_typed[alias_of(name)] = name
        return alias_of(name)
    owner, _, method = name.rpartition(".")
    if not owner or owner.partition(".")[0] in TRANSFORMS:
        return name
    return f"{_name(spelling, owner)}.{method}"


def _name(spelling: Spelling, name: str) -> str:
    if name in ("TRUE", "FALSE"):
        return name.title()
    column, dot, last = name.rpartition(".")
    if dot and last in _ACCESSORS:
        return f"{_name(spelling, column)}.{last}"
    is_dotted = bool(dot) and name.partition(".")[0] not in ("np", "contr")
    is_reserved = keyword.iskeyword(name) and name not in _PYTHON_WORDS
    return spelling._alias(name, name) if is_dotted or is_reserved else name
