"""Pseudo-populations: populations that one sample could have come from, generated with donors from that sample.

Sampled units keep their y. Each unsampled unit takes the relative residual of a donor, around the robust ratio model.
The donor is a sampled unit that is close to it in the logs of the matching columns. This follows White, Wieczorek and
others, who donate y itself. docs/robust_ratio.md has the formulas.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simstudy.base.arrays import Array, Groups, ReadOnly, median_of_positives, ratio, read_only
from simstudy.base.randomness import random_stream
from simstudy.design.samplers.base import Sampler
from simstudy.design.samplers.proportional import ProportionalSampler
from simstudy.design.samplers.stratified import StratifiedSampler
from simstudy.design.selection import Selection
from simstudy.errors import FitError
from simstudy.fits.ratio import fit_two_part_model, frame_units, ratio_fit, sample_units, zero_model_terms
from simstudy.models.robust.zeros import ZeroFit, zero_dependence
from simstudy.sample.sample import Sample

_MIN_DONORS = 15
"""The smallest number of donors that a split leaves in a neighbourhood. Most end with up to twice as many."""
_LATER_COLUMN_WEIGHT = 0.3
"""The weight of a distance in the second and later matching columns, relative to one in the first."""
_SAME_DOMAIN_SHARE = 0.2
"""The probability that a unit takes its donor from its own domain, if that has a suitable one.

Donors from the same domain alone would turn noise into domain effects, and donors from anywhere would erase the
effects.
"""
_SAME_DOMAIN_NEIGHBOURS = 5
"""Within its own domain, a unit chooses among this many nearest donors on each side of it."""
_MAX_STRETCH = 3.0
"""The limit on scaling a donor's residual up to a larger unit.

A donor from the unit's own domain must have a curve plus floor within this factor of the unit's. The residual that any
unit receives is at most this multiple of its donor's residual, or the unit's curve if that is larger.
"""
_MAX_DONOR_SHARE = 0.03
"""The largest share of the population total that the copies of one donor's residual are expected to add.

An extreme value in the sample was probably drawn by luck, and is rarer than its weight suggests.
"""
_OFFSET_DIVISOR = 50
"""A matching column's positive median, divided by this, is added before the log to keep tiny values close together."""
_ZERO_DISTANCE = 5.0
"""The extra distance, on the log scale, between zeros and the positive values of a matching column."""
_MAX_WEIGHT_MISMATCH = 0.1
"""The strata explain the weights if the mean |log(weight implied by the strata / actual weight)| is below this."""
_SLOTS = 64
"""The number of slots per neighbourhood. Donors fill them by their probabilities, so drawing a donor is one look-up."""


@dataclass(frozen=True, eq=False)
class DonorModel(ReadOnly):
    """A generator of pseudo-populations, in which each unsampled unit takes the residual of a similar sampled unit.

    The sampled units that give residuals are the donors. A donor's value is its y with the domain effect divided out.
    The curve and the residuals are also without domain effects.
    """

    domains: Groups
    """The domain of each unit of the frame."""
    curve: Array
    """The robust ratio model's mean for each unit of the frame, without the domain effect."""
    floor: float
    """The constant that is added to the curve to give the scale of a residual."""
    effects: Array
    """Each domain's predicted effect, on the log scale."""
    effect_variances: Array
    """The variance of each domain's effect, given the sample."""
    neighbourhood: Array
    """For each unit of the frame, the code of the neighbourhood that its donor comes from."""
    donor_neighbourhoods: Groups
    """The neighbourhood of each donor."""
    donor_weights: Array
    relative_values: Array
    """Each donor's value, divided by its curve plus the floor."""
    residuals: Array
    """Each donor's value minus its curve."""
    residual_scales: Array
    """Each donor's curve plus the floor."""
    acceptance: Array
    """For each donor, the probability that a unit accepts its residual. A unit that rejects it takes its own curve."""
    sorted_donors: Array
    """The donors' positions, sorted by domain, then with new units (auxiliary 0) first, then by curve."""
    same_domain_range: tuple[Array, Array]
    """For each unit of the frame, the start and the number of its same-domain candidates in `sorted_donors`."""
    observed: tuple[Array, Array]
    """The sampled units' rows in the frame and their y. Both are empty if the rows are not known."""
    zero_model: tuple[ZeroFit, Array] | None = None
    """The model for zero responses and its terms for the frame. None if any zeros come from the donors instead."""

    def population(self, rng: np.random.Generator, variance_inflation: float = 1.0) -> Array:
        """Draw one pseudo-population, and return the response of every unit of the frame.

        `variance_inflation` multiplies the variances with which the domain effects are drawn.
        """
        return self.population_from_donors(self.choose_donors(rng), rng, variance_inflation)

    def choose_donors(self, rng: np.random.Generator) -> Array:
        """Draw a donor for each unit of the frame, and return its position among the donors."""
        slots = self._draw_slots(rng)
        first, count = self.same_domain_range
        uniforms = rng.random(len(self.curve))
        chosen = slots[self.neighbourhood * _SLOTS + rng.integers(_SLOTS, size=len(uniforms), dtype=np.uint8)]
        same_domain = np.flatnonzero((uniforms < _SAME_DOMAIN_SHARE) & (count > 0))
        # Below the threshold the same random number is still uniform, so it also picks one of the candidates.
        offsets = (uniforms[same_domain] / _SAME_DOMAIN_SHARE * count[same_domain]).astype(np.intp)
        chosen[same_domain] = self.sorted_donors[first[same_domain] + offsets]
        return np.asarray(chosen)

    def population_from_donors(
        self,
        chosen: Array,
        rng: np.random.Generator,
        variance_inflation: float,
        effect_normals: Array | None = None,
        zero_uniforms: Array | None = None,
        zero_model_rng: np.random.Generator | None = None,
    ) -> Array:
        """Return the response of every unit of the frame, given the donor `chosen` for each.

        Two sets of random numbers are drawn here unless they are passed in, so that two variables can share them.
        `effect_normals` has a standard normal value for each domain's effect. `zero_uniforms` has a uniform value for
        each unit, which decides whether its response is 0. The parameters of the model for zeros are drawn from
        `zero_model_rng`, which is `rng` by default.
        """
        values = self.relative_values[chosen] * (self.curve + self.floor)
        np.minimum(values, self.curve + np.maximum(_MAX_STRETCH * self.residuals[chosen], self.curve), out=values)
        if self.acceptance.min() < 1:
            at_risk = np.flatnonzero((self.acceptance < 1)[chosen])
            rejected = at_risk[rng.random(len(at_risk)) > self.acceptance[chosen[at_risk]]]
            values[rejected] = self.curve[rejected]
        if effect_normals is None:
            effect_normals = rng.standard_normal(len(self.effects))
        effects = self.effects + np.sqrt(variance_inflation * self.effect_variances) * effect_normals
        values *= self.domains.spread(np.exp(effects))
        if self.zero_model:
            fit, terms = self.zero_model
            if zero_uniforms is None:
                zero_uniforms = rng.random(len(values))
            values *= zero_uniforms < fit.draw_probabilities(terms, self.domains, zero_model_rng or rng)
        sampled_rows, sampled_y = self.observed
        values[sampled_rows] = sampled_y
        return np.asarray(values)

    def _draw_slots(self, rng: np.random.Generator) -> Array:
        """Draw a donor for each of the `_SLOTS` slots of each neighbourhood, and return them in one flat array.

        A donor's probability is proportional to its design weight times a random exponential weight. That is Rubin's
        (1981) Bayesian bootstrap, which reflects the uncertainty about the distribution of the residuals.
        """
        neighbourhoods = self.donor_neighbourhoods
        order = neighbourhoods.order
        weights = self.donor_weights * rng.exponential(size=len(order))
        probabilities = weights / neighbourhoods.spread(neighbourhoods.sum(weights))
        cumulative = np.cumsum(probabilities[order])  # neighbourhood k covers the range from k to k + 1
        n_slots = len(neighbourhoods) * _SLOTS
        points = (np.arange(n_slots) + rng.random(n_slots)) / _SLOTS
        return np.asarray(order[np.minimum(np.searchsorted(cumulative, points), len(order) - 1)])


def fit_donor_model(sample: Sample, match: tuple[str, ...], in_two_parts: bool = False) -> DonorModel:
    """Build the generator of pseudo-populations for a sample, matching units to donors on the columns `match`.

    The first column is the ratio model's auxiliary, and the second, if any, is its size. With `in_two_parts`, zeros
    come from a separate model rather than from donors, so that the closed units of one domain do not spread to others.
    """
    key = ("lookalikes", match, in_two_parts)
    return sample.cached(key, lambda: _build_donor_model(sample.with_positive_weights(), match, in_two_parts))


@dataclass(frozen=True, eq=False)
class JointDonorModel:
    """A generator of pseudo-populations with two variables, in which a unit takes both residuals from one donor."""

    first: DonorModel
    second: DonorModel
    correlation: float
    """The correlation between the donors' residuals in the two variables. The domain effects are drawn with it too."""
    zero_dependence: float | None
    """How far the two variables' zeros go together in the sample, from -1 to 1. None unless both have zeros."""

    def populations(self, rng: np.random.Generator, variance_inflation: float) -> tuple[Array, Array]:
        """Draw one pseudo-population, and return both variables for every unit of the frame."""
        chosen = self.first.choose_donors(rng)
        zero_uniforms = rng.random(len(chosen))
        first_normals, independent = rng.standard_normal((2, len(self.first.effects)))
        second_normals = self.correlation * first_normals + np.sqrt(1 - self.correlation**2) * independent
        second_uniforms, first_rng, second_rng = zero_uniforms, rng, rng
        if (dependence := self.zero_dependence) is not None:
            # A share of the units decide both zeros with one random number, and the other units with two.
            is_tied = rng.random(len(chosen)) < abs(dependence)
            tied_uniforms = zero_uniforms if dependence > 0 else 1 - zero_uniforms
            second_uniforms = np.where(is_tied, tied_uniforms, rng.random(len(chosen)))
            # Zeros that coincide in the sample can do so here only if both models' parameters are drawn alike.
            first_seed, other_seed = rng.integers(2**62, size=2).tolist()
            second_seed = first_seed if rng.random() < dependence else other_seed
            first_rng, second_rng = random_stream(first_seed, "zeros"), random_stream(second_seed, "zeros")
        return (
            self.first.population_from_donors(chosen, rng, variance_inflation, first_normals, zero_uniforms, first_rng),
            self.second.population_from_donors(
                chosen, rng, variance_inflation, second_normals, second_uniforms, second_rng
            ),
        )


def joint_donor_model(first: Sample, second: Sample, match: tuple[str, ...]) -> JointDonorModel:
    """Build the generator of pseudo-populations for two variables that are observed on the same units.

    The donors are the units in which neither variable is 0. They are matched on the first variable's `match` columns.
    """
    donors = np.flatnonzero((first.y != 0) & (second.y != 0))
    if len(donors) < _MIN_DONORS:
        raise FitError(
            f"the neighbour bootstrap of a ratio needs at least {_MIN_DONORS} sampled units in which neither "
            f"variable is 0, but there are only {len(donors)}"
        )
    models = [_build_donor_model(sample.with_positive_weights(), match, True, donors) for sample in (first, second)]
    standardised = [model.residuals / model.residual_scales for model in models]
    winsorised = [np.clip(values, *np.quantile(values, [0.025, 0.975])) for values in standardised]
    correlation = 0.0
    if all(np.ptp(values) for values in winsorised):
        correlation = float(np.clip(np.asarray(np.corrcoef(winsorised))[0, 1], -1, 1))
    dependence = None
    if not first.y.all() and not second.y.all():
        probabilities = [_non_zero_probabilities(sample.with_positive_weights(), match) for sample in (first, second)]
        dependence = zero_dependence(np.array([first.y != 0, second.y != 0]), np.array(probabilities))
    return JointDonorModel(models[0], models[1], correlation, dependence)


def _non_zero_probabilities(sample: Sample, match: tuple[str, ...]) -> Array | float:
    """Return each sampled unit's fitted probability that its response is not 0."""
    model = fit_two_part_model(sample, match[0], match[1] if len(match) > 1 else None)
    return model.amounts_and_probabilities(sample.source, sample.selection.rows)[1]


def _build_donor_model(
    sample: Sample, match: tuple[str, ...], in_two_parts: bool, donor_rows: Array | None = None
) -> DonorModel:
    """Fit the robust ratio model, and prepare the donors' residuals and neighbourhoods.

    With `in_two_parts`, the donors are the sampled units at `donor_rows`, by default those whose y is not 0. Otherwise
    every sampled unit is a donor.
    """
    frame = sample.frame
    auxiliary = match[0]
    size = match[1] if len(match) > 1 else None
    observed = sample.known_rows()
    zero_model = None
    if in_two_parts and sample.y.any():
        model = fit_two_part_model(sample, auxiliary, size)
        fit = model.amounts
        if model.zeros:
            zero_model = model.zeros, zero_model_terms(frame, auxiliary, size, frame)
            donor_rows = np.flatnonzero(sample.y) if donor_rows is None else donor_rows
        if donor_rows is not None:
            sample = _subsample(sample, donor_rows)
    else:
        fit = ratio_fit(sample, auxiliary, size)
    units, donor_units = frame_units(frame, auxiliary, size), sample_units(sample, auxiliary, size)
    curve, donor_curve = fit.curve(units), fit.curve(donor_units)
    values = sample.y / sample.domains.spread(np.exp(fit.effects))

    coordinates = [
        _matching_coordinates(sample, name, 1.0 if name == auxiliary else _LATER_COLUMN_WEIGHT) for name in match
    ]
    unit_coordinates, donor_coordinates = (np.array(side) for side in zip(*coordinates, strict=True))
    neighbourhood, donor_neighbourhoods = _neighbourhoods(unit_coordinates, donor_coordinates)
    sorted_donors, same_domain_range = _same_domain_donors(
        _sort_keys(frame.domain, units.x, curve / fit.floor),
        _sort_keys(sample.domain, donor_units.x, donor_curve / fit.floor),
    )
    residuals = values - donor_curve
    share_of_limit = ratio((sample.weights - 1) * residuals, np.array(_MAX_DONOR_SHARE * curve.sum()))
    return DonorModel(
        domains=frame.domains,
        curve=curve,
        floor=fit.floor,
        effects=fit.effects,
        effect_variances=fit.effect_variances,
        neighbourhood=neighbourhood,
        donor_neighbourhoods=donor_neighbourhoods,
        donor_weights=sample.weights,
        relative_values=values / (donor_curve + fit.floor),
        residuals=residuals,
        residual_scales=donor_curve + fit.floor,
        acceptance=1 / np.maximum(share_of_limit, 1),
        sorted_donors=sorted_donors,
        same_domain_range=same_domain_range,
        observed=observed,
        zero_model=zero_model,
    )


def _subsample(sample: Sample, rows: Array) -> Sample:
    """Return a sample of only the sampled units at the positions `rows`, with their weights unchanged."""
    original = sample.selection
    selection = Selection(
        original.rows[rows], original.weights[rows], original.strata.take(rows), original.stratum_sizes
    )
    return replace(sample.reweighted(selection), y=sample.y[rows])


def _sort_keys(domain: Array, x: Array, relative_curve: Array) -> Array:
    """Return keys that sort units by domain, then with new units (x = 0) first, then by the log of the curve.

    The keys are complex numbers, which NumPy sorts and searches by their real part and then by their imaginary part.
    """
    kind = 2 * domain + (x > 0)
    return np.asarray(kind + 1j * np.log1p(relative_curve))


def _same_domain_donors(keys: Array, donor_keys: Array) -> tuple[Array, tuple[Array, Array]]:
    """Find each unit's candidate donors in its own domain, from the `_sort_keys` of the units and of the donors.

    Returns the order that sorts the donors, and each unit's start and number of candidates in that order. Candidates
    have a similar curve. They are new units (auxiliary 0) if, and only if, the unit itself is new.
    """
    order = np.argsort(donor_keys, kind="stable")
    stretch = 1j * np.log(_MAX_STRETCH)
    low, middle, high = (np.searchsorted(donor_keys[order], keys + step) for step in (-stretch, 0, stretch))
    first = np.maximum(low, middle - _SAME_DOMAIN_NEIGHBOURS)
    return order, (first, np.minimum(high, middle + _SAME_DOMAIN_NEIGHBOURS) - first)


def _matching_coordinates(sample: Sample, name: str, column_weight: float) -> tuple[Array, Array]:
    """Return the coordinates of the frame's units and of the sampled units in one matching column.

    A coordinate is the log of the column, times `column_weight`. Zeros are placed far from the positive values, because
    they are new or dormant units.
    """

    def logs(values: Array, typical: float) -> Array:
        shifted = np.maximum(values, 0) + typical / _OFFSET_DIVISOR
        return np.asarray(column_weight * (np.log(shifted) - _ZERO_DISTANCE * (values <= 0)))

    def frame_logs() -> tuple[Array, float]:
        values = sample.frame.column(name)
        typical = median_of_positives(values)
        return logs(values, typical), typical

    frame_coordinates, typical = sample.frame.cached(("places", name, column_weight), frame_logs)
    return frame_coordinates, logs(sample.column(name), typical)


def _neighbourhoods(unit_coordinates: Array, donor_coordinates: Array) -> tuple[Array, Groups]:
    """Divide the units and the donors into neighbourhoods, and return the units' codes and the donors' groups.

    As in a k-d tree, the donors are halved along the column with the largest variance for as long as both halves keep
    enough donors. The coordinates have the shape (matching columns, units or donors).
    """
    unit_codes = np.zeros(unit_coordinates.shape[1], np.intp)
    donor_codes = np.zeros(donor_coordinates.shape[1], np.intp)
    count = 0
    pending = [(np.arange(unit_coordinates.shape[1]), np.arange(donor_coordinates.shape[1]))]
    while pending:
        units, donors = pending.pop()
        if split := _find_split(donor_coordinates[:, donors]):
            column, threshold = split
            is_unit_low = unit_coordinates[column][units] < threshold
            is_donor_low = donor_coordinates[column][donors] < threshold
            pending += [(units[is_unit_low], donors[is_donor_low]), (units[~is_unit_low], donors[~is_donor_low])]
        else:
            unit_codes[units] = donor_codes[donors] = count
            count += 1
    return unit_codes, Groups(donor_codes, ("",) * count)


def _find_split(coordinates: Array) -> tuple[int, float] | None:
    """Return a column and a threshold that split the donors roughly in half, or None if they cannot be split.

    `coordinates` has the shape (matching columns, donors). Columns are tried in order of decreasing variance. A split
    must not separate tied values, and must leave `_MIN_DONORS` donors on each side.
    """
    if (size := coordinates.shape[1]) < 2 * _MIN_DONORS:
        return None
    for column in np.argsort(-coordinates.var(axis=1), kind="stable").tolist():
        ranked = np.sort(coordinates[column])
        positions = np.flatnonzero(np.diff(ranked[_MIN_DONORS - 1 : size - _MIN_DONORS + 1]) > 1e-9) + _MIN_DONORS
        if len(positions):
            position = positions[np.abs(positions - size / 2).argmin()]
            return column, float(ranked[position - 1] + ranked[position]) / 2
    return None


def resampling_design(sample: Sample, match: tuple[str, ...]) -> Sampler:
    """Return the sampler with which to draw new samples from a sample's pseudo-populations.

    This is normally the sample's own design. If that is stratified but the strata do not explain the weights, each unit
    is instead drawn with a probability proportional to the sampling rate in its neighbourhood.
    """
    sampler = sample.sampler
    assert sampler is not None
    if not isinstance(sampler, StratifiedSampler) or sampler.sample_sizes.sum() != sample.size:
        return sampler
    implied_weights = np.sort(np.repeat(ratio(sampler.strata.sizes, sampler.sample_sizes), sampler.sample_sizes))
    weights = sample.with_positive_weights().weights
    actual_weights = np.sort(weights) * (implied_weights.sum() / weights.sum())
    if np.abs(np.log(implied_weights / actual_weights)).mean() < _MAX_WEIGHT_MISMATCH:
        return sampler
    model = fit_donor_model(sample, match)
    rates = model.donor_neighbourhoods.sizes / model.donor_neighbourhoods.sum(model.donor_weights)
    return ProportionalSampler.by_size(sampler.strata, sampler.sample_sizes, rates[model.neighbourhood])


@dataclass(frozen=True, eq=False)
class PseudoPopulations:
    """The source of populations for a study from one sample: `count` pseudo-populations that replicates use in turn."""

    model: DonorModel
    count: int
    seed: int

    def columns(self, replicate: int) -> Mapping[str, Array]:
        return {}

    def response(self, replicate: int) -> Array:
        rng = random_stream(self.seed, "population", (replicate - 1) % self.count)
        return read_only(self.model.population(rng))
