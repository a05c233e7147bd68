"""Values that cannot be computed until a replicate runs, because they depend on its random draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simstudy.base.arrays import Groups
from simstudy.expressions.distributions import draw


class Constant(NamedTuple):
    """A step that supplies a value which is the same in every replicate."""

    value: Any


class RedrawnColumn(NamedTuple):
    """A step that supplies a column which an earlier expression has drawn in this replicate."""

    name: str


class Call(NamedTuple):
    """A step that calls a function on the last `arity` values. The last of those are passed by their `keywords`."""

    function: Callable[..., Any]
    arity: int
    keywords: tuple[str, ...]


class Draw(NamedTuple):
    """A step that makes a random draw, with the last `arity` values as the distribution's parameters."""

    distribution: str
    arity: int
    size: int
    groups: Groups | None


Step = Constant | RedrawnColumn | Call | Draw


@dataclass(frozen=True, eq=False)
class Deferred:
    """The steps that compute a value, in postfix order. A flat list runs, and is pickled, without recursion."""

    steps: tuple[Step, ...]

    @property
    def is_random(self) -> bool:
        return any(isinstance(step, Draw) for step in self.steps)

    def run(self, redrawn: Mapping[str, Any], rng: np.random.Generator | None) -> Any:
        """Compute the value from this replicate's earlier columns. `rng` may be None if nothing is drawn."""
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, Constant):
                stack.append(step.value)
            elif isinstance(step, RedrawnColumn):
                stack.append(redrawn[step.name])
            else:
                first = len(stack) - step.arity
                stack[first:] = [_run_step(step, stack[first:], rng)]
        return stack.pop()


def _run_step(step: Call | Draw, values: list[Any], rng: np.random.Generator | None) -> Any:
    """Return the result of a call or a random draw, given the values of its arguments."""
    if isinstance(step, Call):
        positional = len(values) - len(step.keywords)
        return step.function(*values[:positional], **dict(zip(step.keywords, values[positional:], strict=True)))
    assert rng
    if step.distribution == "chance" and not np.all((values[0] >= 0) & (values[0] <= 1)):
        raise ValueError("the probability in chance() must lie between 0 and 1")
    return draw(step.distribution, rng, step.size, values, step.groups, is_stable=False)


def deferred(arguments: list[Any], *last: Step) -> Deferred:
    """Build a deferred value that computes the `arguments` and then runs the steps in `last` on them.

    An argument may be a deferred value itself, or a value that is already computed.
    """
    steps: list[Step] = []
    for value in arguments:
        if isinstance(value, Deferred):
            steps += value.steps
        elif not isinstance(value, Groups) and np.asarray(value).dtype == object:
            raise ValueError("a redrawn column holds numbers, so it cannot be computed from text or from a random list")
        else:
            steps.append(Constant(value))
    return Deferred((*steps, *last))


def apply(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call the function now, or defer the call if any of its arguments is deferred."""
    values = [*arguments, *keywords.values()]
    if not any(isinstance(value, Deferred) for value in values):
        return function(*arguments, **keywords)
    return deferred(values, Call(function, len(values), tuple(keywords)))
