"""A first config as commented YAML."""

import json
import keyword
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.base import bundled
from simstudy.base.terminal import say
from simstudy.config.loader import load_config
from simstudy.errors import InputError
from simstudy.starter.choices import MINIMUM, Choices, Wishes
from simstudy.starter.editor import SCHEMA_NAME, config_schema
from simstudy.store.files import write_atomically
from simstudy.study.setup import prepare_study

_BOOLEANS = {"true", "false", "yes", "no", "on", "off", "null", "none"}
_SETTABLE = ("population", "sample")


def write_starter(path: Path, wishes: Wishes | None = None) -> None:
    path = path / "study.yaml" if path.is_dir() or not path.suffix else path
    if path.suffix.lower() not in (".yaml", ".yml") and (wishes or path.exists()):
        raise InputError(f"{path} is where the study is written, so it must end in .yaml. Name your data with --from.")
    if path.exists():
        raise InputError(f"{path} already exists. Give another name, as in: simstudy init other.yaml")
    if others := [
        key
        for key in (wishes.settings if wishes else ())
        if key.partition(".")[0] not in _SETTABLE or key.count(".") != 1
    ]:
        raise InputError(f"--set {others[0]}: `init` takes keys of `population` and `sample`. Edit the rest in {path}.")
    draft = _Draft(Choices(wishes), path.resolve().parent) if wishes else None
    text = "\n".join(draft.lines()) + "\n" if draft else bundled.studies()["starter"].read_text(encoding="utf-8")
    write_atomically(path.with_name(SCHEMA_NAME), config_schema())
    write_atomically(path, f"# yaml-language-server: $schema={SCHEMA_NAME}\n{text}")
    if draft:
        print(*draft.findings(), sep="\n")
        for warning in draft.warnings:
            say(warning)
        try:
            prepare_study(load_config(path), quietly=True)
        except InputError as error:
            raise type(error)(f"{error}\n{path} is written, but needs that change before it runs.") from None
    steps = ("run", "estimate") if wishes and wishes.sample else ("check", "run")
    print(
        f"Wrote {path}, and {SCHEMA_NAME} for your editor. Next:",
        *(f"  simstudy {step} {path}" for step in steps),
        sep="\n",
    )


class _Draft:
    def __init__(self, choices: Choices, folder: Path) -> None:
        self._choices, self._folder, self.warnings = choices, folder, choices.warnings
        self._derived: list[tuple[str, str, str]] = []
        """Each new column's name, its expression and the reason."""
        self._auxiliary = self._predictor(choices.auxiliary, "auxiliary")
        self._size = choices.size and self._predictor(choices.size, "size_measure")
        measure = self._size or self._auxiliary
        classes = " + ".join(["1", *(f"({measure} > {_number(cut)})" for cut in choices.breaks)])
        reason = f"The size classes of {measure}: {self._why('classes')}."
        self._classes = self._derive("size_class", classes, reason) if choices.breaks else None

    def _why(self, choice: str) -> str:
        return self._choices.reasons.get(choice, "as you asked")

    def _derive(self, name: str, expression: str, reason: str) -> str:
        while name in self._choices.register or name in self._choices.observed:
            name += "_"
        self._derived.append((name, expression, reason))
        return name

    def _predictor(self, column: str, other_name: str) -> str:
        values = self._choices.register.numbers(column)
        gaps, negatives = int(np.isnan(values).sum()), int((values < 0).sum())
        if not (gaps or negatives):
            return column if _code(column) == column else self._derive(other_name, _code(column), "A plainer name.")
        reason = f"{column} has {gaps:,} gaps and {negatives:,} negative values. They count as 0, as for a new unit."
        return self._derive(other_name, f"maximum(fill_missing({_code(column)}, 0), 0)", reason)

    def _losses(self) -> dict[str, str]:
        """What is left out or doubtful, by the key that deals with it."""
        choices, wishes, found = self._choices, self._choices.wishes, {}
        gaps = {wishes.response: int(np.isnan(choices.y).sum())}
        homeless = int((choices.register.codes(wishes.domain).codes < 0).sum())
        if wishes.sample and gaps[wishes.response]:
            found["sample"] = f"{gaps[wishes.response]:,} sampled rows lack {wishes.response}, and are left out."
        gaps = ({} if wishes.sample else gaps) | {wishes.domain: homeless}
        if any(gaps.values()):
            counts = " and ".join(f"{count:,} lack {name}" for name, count in gaps.items() if count)
            found["missing"] = f"Rows with a gap are left out: {counts}."
        if choices.drops_negatives:
            found["keep"] = (
                f"{(choices.y < 0).sum():,} rows with a negative {wishes.response} are left out, since the log and "
                "ratio models cannot use them."
            )
        return found

    def findings(self) -> Iterator[str]:
        choices = self._choices
        yield f"The auxiliary is {choices.auxiliary}: {self._why('auxiliary')}."
        yield f"The size measure is {choices.size or 'left out'}: {self._why('size')}."
        yield from (reason for _, expression, reason in self._derived if "fill_missing" in expression)
        yield from self._losses().values()
        if choices.sample_size:
            yield f"The sample has {choices.sample_size:,} units: {self._why('sample_size')}."
        else:
            yield f"The sample's strata are {', '.join(map(str, choices.strata)) or 'none'}: {self._why('strata')}."

    def lines(self) -> Iterator[str]:
        choices, wishes, losses = self._choices, self._choices.wishes, self._losses()
        yield from _comment(
            f"A study of {wishes.file.name}. Each choice comes with its reason; change what you know better."
        )
        for warning in self.warnings.lines():
            yield from _comment(warning)
        yield f"seed: 1\nreplicates: {100 if wishes.sample else 200}  # more samples give more precise figures\n"
        population: dict[str, Any] = {
            "file": self._path(wishes.file),
            "id": choices.id,
            "response": wishes.response,
            "domain": wishes.domain,
        }
        population |= {
            "keep": f"{_code(wishes.response)} >= 0" if "keep" in losses else None,
            "missing": "drop" if "missing" in losses else None,
        }
        yield from self._block("population", population, losses)
        yield from ["  derive:"] * bool(self._derived)
        for name, expression, reason in self._derived:
            yield from (*_comment(reason, 4), f"    {name}: {_text(expression)}")
        strata = [name for name in (self._classes if name is None else name for name in choices.strata) if name]
        match = _text([self._auxiliary, *filter(None, [self._size])])
        yield ""
        if wishes.sample:
            sample = {"file": self._path(wishes.sample), "weights": choices.weights, "strata": strata or None}
            notes = {
                "strata": f"{self._why('strata').capitalize()}.",
                "missing": losses.get("sample", "Sampled units that the population leaves out go too."),
            }
            yield from self._block("sample", sample | {"missing": "drop" if losses else None}, notes)
            yield "\n# `run` builds populations from the sample, by these columns."
            yield f"pseudo_population: {{match: {match}}}"
        else:
            design = {
                "strata": strata,
                "allocation": "neyman",
                "variable": self._auxiliary,
                "size": choices.sample_size,
                "minimum": MINIMUM,
            }
            yield from self._block(
                "design", design, {"size": f"The sample: {self._why('sample_size')}. Put your survey's own size here."}
            )
        yield from self._field(match)

    def _block(self, name: str, values: dict[str, Any], notes: dict[str, str]) -> Iterator[str]:
        settings = self._choices.wishes.settings
        values = values | {
            key.partition(".")[2]: value for key, value in settings.items() if key.startswith(f"{name}.")
        }
        yield f"{name}:"
        for key, value in values.items():
            if value is not None:
                yield from (*_comment(notes.get(key, ""), 2), f"  {key}: {_text(value)}")

    def _field(self, match: str) -> Iterator[str]:
        choices, x, size = self._choices, self._auxiliary, self._size
        logs = [
            f"log({name} + {_number(choices.typical(column))})"
            for name, column in ((x, choices.auxiliary), (size, choices.size))
            if column
        ]
        factor = f" + C({self._classes})" * bool(self._classes)
        yield ""
        for sentence in list(self.findings())[:2]:
            yield from _comment(sentence)
        yield f"models:\n  linear: {' * '.join(filter(None, [x, size]))}{factor}"
        yield f"  log: {' * '.join(logs)}{factor}  # each shift is about the column's median\n\nestimators:"
        yield "  - {name: HT, method: ht}  # the design weights alone"
        yield "  - {name: winsorised GREG, method: greg, model: linear, outliers: winsorise}  # as in many offices"
        yield "  - {name: EBLUP, method: eblup, model: linear}"
        yield from _comment(f"The shift is {self._why('shift')}.", 2)
        census = ", census: true" * bool(choices.wishes.sample and not choices.id)
        shift = _number(choices.shift)
        yield f"  - {{name: log EBP, method: ebp, model: log, transform: log, shift: {shift}{census}}}"
        yield "  - {name: weighted M-quantile, method: mquantile, model: linear, weighted: true}"
        yield from self._recommended(match) if choices.is_amount else ()
        yield "\nreport:\n  baseline: HT\n  target_rrmse: 10  # the report counts the domains that are this precise (%)"

    def _recommended(self, match: str) -> Iterator[str]:
        choices, x, size = self._choices, self._auxiliary, self._size
        yield "  # The recommended estimator." + " Its bootstrap gives the intervals of `estimate`." * bool(
            choices.wishes.sample
        )
        mse = f",\n     mse: {{method: neighbour_bootstrap, match: {match}, replicates: 2}}" * bool(
            choices.wishes.sample
        )
        predictors = f"auxiliary: {_text(x)}" + f", size: {_text(size)}" * bool(size)
        yield f"  - {{name: robust ratio, method: robust_ratio, {predictors}{mse}}}"

    def _path(self, file: Path) -> str:
        """From the config's folder, if the file is near."""
        try:
            relative = Path(os.path.relpath(file.resolve(), self._folder))
        except ValueError:  # on another drive
            return file.resolve().as_posix()
        return (relative if relative.parts.count("..") <= 2 else file.resolve()).as_posix()


def _comment(text: str, indent: int = 0) -> list[str]:
    return textwrap.wrap(text, 110, initial_indent=" " * indent + "# ", subsequent_indent=" " * indent + "# ")


def _code(column: str) -> str:
    """As an expression names it."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"


def _number(value: float) -> str:
    return np.format_float_positional(value, trim="-")


def _text(value: Any) -> str:
    """As YAML reads it back."""
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    is_plain = isinstance(value, str) and re.fullmatch(r"[A-Za-z_][\w./-]*", value) and value.lower() not in _BOOLEANS
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False)
