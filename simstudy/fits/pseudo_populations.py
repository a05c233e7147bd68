"""Populations that one sample could have come from (after White, Wieczorek and others, who donate y itself).

Sampled units keep their y. Every other unit takes the relative residual, round the robust ratio model, of a sampled
unit that is near it in the logs of the matching columns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, ratio, read_only, typical_positive
from simstudy.base.randomness import random_stream
from simstudy.design.samplers.base import Sampler
from simstudy.design.samplers.proportional import ProportionalSampler
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.design.selection import Selection
from simstudy.errors import FitError
from simstudy.fits.ratio import frame_terms, frame_units, ratio_fit, sample_units, two_parts
from simstudy.models.robust.zeros import ZeroFit
from simstudy.sample.sample import Sample

_LEAST_DONORS = 15
"""A neighbourhood has from this many sampled units to twice as many."""
_LATER_COLUMNS = 0.3
"""What a distance in the other matching columns counts, against one in the first."""
_OWN_DOMAIN = 0.2
"""The share of donors from the unit's own domain. Those alone turn noise into effects, and others alone erase them."""
_OWN_REACH = 5
"""In its own domain, a unit chooses among so many donors on either side of it."""
_LARGEST_STRETCH = 3.0
"""A donor may be so many times smaller than a unit of its domain, and give any unit so many times its own excess."""
_LARGEST_SHARE = 0.03
"""The most that one donor's copies add to the total. A wild value was sampled by luck, and is rarer than it seems."""
_ZERO_OFFSET = 50
"""The typical value of a matching column over this is added before the log, so that tiny values stay together."""
_ZERO_DISTANCE = 5.0
"""How much further a zero stands from the smallest value, on the log scale."""
_UNEXPLAINED_WEIGHTS = 0.1
"""The mean log ratio of the weights to those that the strata imply, from which the strata do not explain them."""
_SLOTS = 64
"""Each neighbourhood's donors are laid out in so many places by their chances, so that a draw is one look-up."""


@dataclass(frozen=True, eq=False)
class Lookalikes(ReadOnly):
    """Values are without the domain effects, unless they are named y."""

    domains: Groups
    curve: Array
    """The model's mean for each unit of the frame."""
    floor: float
    effects: Array
    effect_variances: Array
    neighbourhood: Array
    """Where each unit of the frame looks for its donor."""
    donors: Groups
    """The sampled units' neighbourhoods."""
    weights: Array
    relatives: Array
    """Each donor's value over its curve plus the floor."""
    excesses: Array
    spreads: Array
    """Each donor's curve plus the floor."""
    credence: Array
    """The chance that a unit takes this donor's residual when it is offered."""
    own_donors: Array
    """The donors in order of domain and curve."""
    own_range: tuple[Array, Array]
    """For each unit of the frame, where its near donors start in that order, and how many they are."""
    observed: tuple[Array, Array]
    """The sampled units' rows in the frame, if they are known, and their y."""
    zeros: tuple[ZeroFit, Array] | None = None
    """If zeros are drawn by a model, and not given by donors: its fit, and its terms for the frame."""

    def population(self, rng: np.random.Generator, doubt: float = 1.0) -> Array:
        """One guess at every unit's y. `doubt` multiplies the variances of the domain effects."""
        return self.given_by(self.choose(rng), rng, doubt)

    def choose(self, rng: np.random.Generator) -> Array:
        """Each unit's donor."""
        donors = self._slots(rng)
        first, count = self.own_range
        luck = rng.random(len(self.curve))
        chosen = donors[self.neighbourhood * _SLOTS + rng.integers(_SLOTS, size=len(luck), dtype=np.uint8)]
        own = np.flatnonzero((luck < _OWN_DOMAIN) & (count > 0))
        chosen[own] = self.own_donors[first[own] + (luck[own] / _OWN_DOMAIN * count[own]).astype(np.intp)]
        return np.asarray(chosen)

    def given_by(
        self,
        chosen: Array,
        rng: np.random.Generator,
        doubt: float,
        shocks: Array | None = None,
        lucks: Array | None = None,
    ) -> Array:
        """The domains' standard normal `shocks`, and the units' uniform `lucks` of not being 0, may be given."""
        values = self.relatives[chosen] * (self.curve + self.floor)
        np.minimum(values, self.curve + np.maximum(_LARGEST_STRETCH * self.excesses[chosen], self.curve), out=values)
        if self.credence.min() < 1:
            doubted = np.flatnonzero((self.credence < 1)[chosen])
            refused = doubted[rng.random(len(doubted)) > self.credence[chosen[doubted]]]
            values[refused] = self.curve[refused]
        effects = self.effects + np.sqrt(doubt * self.effect_variances) * (
            rng.standard_normal(len(self.effects)) if shocks is None else shocks
        )
        values *= self.domains.spread(np.exp(effects))
        if self.zeros:
            fit, terms = self.zeros
            values *= (rng.random(len(values)) if lucks is None else lucks) < fit.drawn_chances(
                terms, self.domains, rng
            )
        values[self.observed[0]] = self.observed[1]
        return np.asarray(values)

    def _slots(self, rng: np.random.Generator) -> Array:
        """Donors count by their design weights, times Rubin's (1981) random ones for what the sample leaves open."""
        order = self.donors.order
        chances = self.weights * rng.exponential(size=len(order))
        cumulative = np.cumsum((chances / self.donors.spread(self.donors.sum(chances)))[order])
        places = (np.arange(len(self.donors) * _SLOTS) + rng.random(len(self.donors) * _SLOTS)) / _SLOTS
        return np.asarray(order[np.minimum(np.searchsorted(cumulative, places), len(order) - 1)])


def lookalikes(sample: Sample, match: tuple[str, ...], in_two_parts: bool = False) -> Lookalikes:
    """`in_two_parts` leaves the zeros to a model of their own, so that a domain's closures stay in that domain."""
    key = ("lookalikes", match, in_two_parts)
    return sample.cached(key, lambda: _build(sample.with_positive_weights(), match, in_two_parts))


@dataclass(frozen=True, eq=False)
class JointLookalikes:
    """Two variables, both of which a unit takes from one donor."""

    first: Lookalikes
    second: Lookalikes
    correlation: float
    """That of the donors' residuals, which the errors of the domain effects share."""

    def populations(self, rng: np.random.Generator, doubt: float) -> tuple[Array, Array]:
        chosen = self.first.choose(rng)
        lucks = rng.random(len(chosen))
        shocks, others = rng.standard_normal((2, len(self.first.effects)))
        others = self.correlation * shocks + np.sqrt(1 - self.correlation**2) * others
        return self.first.given_by(chosen, rng, doubt, shocks, lucks), self.second.given_by(
            chosen, rng, doubt, others, lucks
        )


def joint_lookalikes(first: Sample, second: Sample, match: tuple[str, ...]) -> JointLookalikes:
    """The donors are the units in which neither is 0, and the first variable's columns say which are near."""
    donors = np.flatnonzero((first.y != 0) & (second.y != 0))
    if len(donors) < _LEAST_DONORS:
        raise FitError(f"only {len(donors)} sampled units have both variables other than 0")
    pair = [_build(sample.with_positive_weights(), match, True, donors) for sample in (first, second)]
    residuals = [item.excesses / item.spreads for item in pair]
    bounded = [np.clip(values, *np.quantile(values, [0.025, 0.975])) for values in residuals]
    is_spread = all(np.ptp(values) for values in bounded)
    return JointLookalikes(
        pair[0], pair[1], float(np.clip(np.asarray(np.corrcoef(bounded))[0, 1], -1, 1)) if is_spread else 0.0
    )


def _build(sample: Sample, match: tuple[str, ...], in_two_parts: bool, donor_rows: Array | None = None) -> Lookalikes:
    frame = sample.frame
    auxiliary = match[0]
    size = match[1] if len(match) > 1 else None
    observed = sample.known_rows()
    zeros = None
    if in_two_parts and sample.y.any():
        model = two_parts(sample, auxiliary, size)
        fit = model.amounts
        if model.zeros:
            zeros = model.zeros, frame_terms(frame, auxiliary, size, frame)
            donor_rows = np.flatnonzero(sample.y) if donor_rows is None else donor_rows
        if donor_rows is not None:
            sample = _part(sample, donor_rows)
    else:
        fit = ratio_fit(sample, auxiliary, size)
    units, own_units = frame_units(frame, auxiliary, size), sample_units(sample, auxiliary, size)
    curve, own_curve = fit.curve(units), fit.curve(own_units)
    values = sample.y / sample.domains.spread(np.exp(fit.effects))

    places = [_places(sample, name, 1.0 if name == auxiliary else _LATER_COLUMNS) for name in match]
    neighbourhood, donors = _neighbourhoods(*(np.array(side) for side in zip(*places, strict=True)))
    own_donors, own_range = _donors_at_home(
        _sort_keys(frame.domain, units.x, curve / fit.floor),
        _sort_keys(sample.domain, own_units.x, own_curve / fit.floor),
    )
    excesses = values - own_curve
    share_of_limit = ratio((sample.weights - 1) * excesses, np.array(_LARGEST_SHARE * curve.sum()))
    return Lookalikes(
        domains=frame.domains,
        curve=curve,
        floor=fit.floor,
        effects=fit.effects,
        effect_variances=fit.effect_variances,
        neighbourhood=neighbourhood,
        donors=donors,
        weights=sample.weights,
        relatives=values / (own_curve + fit.floor),
        excesses=excesses,
        spreads=own_curve + fit.floor,
        credence=1 / np.maximum(share_of_limit, 1),
        own_donors=own_donors,
        own_range=own_range,
        observed=observed,
        zeros=zeros,
    )


def _part(sample: Sample, rows: Array) -> Sample:
    """Some of the sampled units, with their weights."""
    whole = sample.selection
    selection = Selection(whole.rows[rows], whole.weights[rows], whole.strata.take(rows), whole.stratum_sizes)
    return replace(sample.reweighted(selection), y=sample.y[rows])


def _sort_keys(domain: Array, x: Array, relative_curve: Array) -> Array:
    """Keys that sort by domain, then new units before the others, then by the log of the curve.

    NumPy sorts and searches complex numbers by their real part first, and then by their imaginary part.
    """
    kind = 2 * domain + (x > 0)
    return np.asarray(kind + 1j * np.log1p(relative_curve))


def _donors_at_home(keys: Array, donor_keys: Array) -> tuple[Array, tuple[Array, Array]]:
    """The donors in order; and for each unit, where its near donors of the same kind start, and how many they are."""
    order = np.argsort(donor_keys, kind="stable")
    stretch = 1j * np.log(_LARGEST_STRETCH)
    low, middle, high = (np.searchsorted(donor_keys[order], keys + step) for step in (-stretch, 0, stretch))
    first = np.maximum(low, middle - _OWN_REACH)
    return order, (first, np.minimum(high, middle + _OWN_REACH) - first)


def _places(sample: Sample, name: str, importance: float) -> tuple[Array, Array]:
    """A column's logs in the frame and in the sample. Zeros stand well apart: they are new or dormant units."""

    def logs(values: Array, typical: float) -> Array:
        return np.asarray(
            importance * (np.log(np.maximum(values, 0) + typical / _ZERO_OFFSET) - _ZERO_DISTANCE * (values <= 0))
        )

    def of_frame() -> tuple[Array, float]:
        values = sample.frame.column(name)
        typical = typical_positive(values)
        return logs(values, typical), typical

    places, typical = sample.frame.cached(("places", name, importance), of_frame)
    return places, logs(sample.column(name), typical)


def _neighbourhoods(places: Array, own_places: Array) -> tuple[Array, Groups]:
    """Halve the sample along its widest column for as long as both halves keep enough donors, as a k-d tree does."""
    of_unit = np.zeros(places.shape[1], np.intp)
    of_donor = np.zeros(own_places.shape[1], np.intp)
    count = 0
    parts = [(np.arange(places.shape[1]), np.arange(own_places.shape[1]))]
    while parts:
        units, donors = parts.pop()
        if cut := _cut(own_places[:, donors]):
            column, border = cut
            is_unit_low = places[column][units] < border
            is_donor_low = own_places[column][donors] < border
            parts += [(units[is_unit_low], donors[is_donor_low]), (units[~is_unit_low], donors[~is_donor_low])]
        else:
            of_unit[units] = of_donor[donors] = count
            count += 1
    return of_unit, Groups(of_donor, ("",) * count)


def _cut(places: Array) -> tuple[int, float] | None:
    if (size := places.shape[1]) < 2 * _LEAST_DONORS:
        return None
    for column in np.argsort(-places.var(axis=1), kind="stable").tolist():
        ranked = np.sort(places[column])
        steps = np.flatnonzero(np.diff(ranked[_LEAST_DONORS - 1 : size - _LEAST_DONORS + 1]) > 1e-9) + _LEAST_DONORS
        if len(steps):
            step = steps[np.abs(steps - size / 2).argmin()]
            return column, float(ranked[step - 1] + ranked[step]) / 2
    return None


def design_of(sample: Sample, match: tuple[str, ...]) -> Sampler:
    """The sample's own design. If its strata do not explain its weights, units are drawn as their neighbours were."""
    sampler = sample.sampler
    assert sampler is not None
    if not isinstance(sampler, StratifiedSampler) or sampler.sample_sizes.sum() != sample.size:
        return sampler
    implied = np.sort(np.repeat(ratio(sampler.strata.sizes, sampler.sample_sizes), sampler.sample_sizes))
    weights = sample.with_positive_weights().weights
    given = np.sort(weights) * (implied.sum() / weights.sum())
    if np.abs(np.log(implied / given)).mean() < _UNEXPLAINED_WEIGHTS:
        return sampler
    built = lookalikes(sample, match)
    rates = built.donors.sizes / built.donors.sum(built.weights)
    return ProportionalSampler.by_size(sampler.strata, sampler.sample_sizes, rates[built.neighbourhood])


@dataclass(frozen=True, eq=False)
class BuiltPopulations:
    """The populations of a study from one sample."""

    donors: Lookalikes
    count: int
    seed: int

    def columns(self, replicate: int) -> Mapping[str, Array]:
        return {}

    def response(self, replicate: int) -> Array:
        return read_only(self.donors.population(random_stream(self.seed, "population", (replicate - 1) % self.count)))
