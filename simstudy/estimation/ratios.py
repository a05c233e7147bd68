"""The ratios of a real survey, which use the rows that have both of their sides."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simstudy.estimation.estimability import close_exact_intervals, warn_for_cells, withhold_mse
from simstudy.estimation.validation import ValidatedOutcome
from simstudy.plugins.bound import BoundEstimator
from simstudy.plugins.breakdowns import is_direct
from simstudy.plugins.interface import estimate_of
from simstudy.plugins.mse import BlockRunner, as_ratio
from simstudy.preparation.prepared import Survey
from simstudy.preparation.ratios import parse_ratio
from simstudy.sample.context import Event
from simstudy.sample.sample import Sample
from simstudy.simulation.outcome import Escaping, Outcome, evaluate
from simstudy.simulation.ratios import Ratio, evaluate_ratio


def estimate_ratio(
    survey: Survey,
    definition: Ratio,
    estimator: BoundEstimator,
    variables: Mapping[str, ValidatedOutcome],
    escaping: Escaping,
    spread: BlockRunner,
) -> ValidatedOutcome:
    """Estimate a ratio, and validate it. `variables` has the estimator's results for each variable, by name."""
    sides = [variables[name] for name in definition.variables]
    samples, outcomes = survey.samples, {name: variables[name].outcome for name in definition.variables}
    common, events = survey.ratio_samples.get(definition.name), []
    has_estimates = not any(np.isnan(outcome.estimates).all() for outcome in outcomes.values())
    if common and has_estimates and len(sides) == 1:
        if not _covers_only_its_rows(samples[definition.variables[0]], estimator):
            common = None
        elif len(common) == 2:
            definition = Ratio(definition.name, *parse_ratio(survey.loaded, definition.name))
        else:
            problem = "the ratio is withheld, because its variable has lost rows and the sample lacks its other side"
            events.append(Event("no_estimate", problem))
            outcomes = {name: Outcome(np.full_like(item.estimates, np.nan)) for name, item in outcomes.items()}
            common = None
    if common and has_estimates:
        has_mse = all(outcome.mse is not None for outcome in outcomes.values())
        samples = common
        outcomes = {name: evaluate(sample, estimator, False, escaping) for name, sample in samples.items()}
        events += [event for outcome in outcomes.values() for event in outcome.failures]
        for outcome in outcomes.values():  # the ratio's MSE does not use the sides' own, so those are not computed
            outcome.mse = np.full_like(outcome.estimates, np.nan) if has_mse else None
    outcome = evaluate_ratio(definition, samples, outcomes, estimator, escaping, spread)
    outcome.events += events
    sample = samples[definition.variables[0]]
    return _validated(sample, estimator, outcome, sides, has_own_mse=len(definition.variables) == 2)


def _covers_only_its_rows(sample: Sample, estimator: BoundEstimator) -> bool:
    """Whether the estimator's total is a weighted sum of the rows that have a value, and predicts no other unit."""
    return is_direct(estimator) and estimate_of(sample, estimator.name).predictions is None


def _validated(
    sample: Sample, estimator: BoundEstimator, outcome: Outcome, sides: list[ValidatedOutcome], has_own_mse: bool
) -> ValidatedOutcome:
    """Withhold what the sample cannot support of a ratio, and flag it wherever one of its variables is flagged.

    The estimate is withheld wherever the total of one of the `sides` is. A ratio of two estimated totals `has_own_mse`,
    which is judged like any other. The MSE of a ratio with a known side is withheld wherever that of its variable is.
    """
    validated = ValidatedOutcome(outcome, [], [])
    is_explained = any(event.level == "failure" or event.kind == "no_estimate" for event in outcome.events)
    total_row = sample.targets.names.index("total")
    for position, (view, columns) in enumerate(as_ratio(sample).views()):
        part = outcome.within(columns)
        totals = [side.by_breakdown[position] for side in sides]
        has_totals = ~np.isnan(sum(total.estimates[total_row] for total in totals))
        if not is_explained:
            problem = "the ratio has no estimate where its denominator is 0, or one of its totals is unknown"
            warn_for_cells(view, part, "no_estimate", problem, has_totals & np.isnan(part.estimates))
        part.estimates = np.where(has_totals, part.estimates, np.nan)
        if has_own_mse and part.mse is not None:
            has_mse = ~np.isnan(part.mse)  # where it is missing already, an event has given the reason
            judged = replace(part, estimates=np.where(has_mse, part.estimates, np.nan))
            withhold_mse(view, estimator, judged)
            part.mse, part.interval = judged.mse, judged.interval
        elif part.mse is not None:
            is_unknown = np.isnan(totals[0].uncertainty.mse[total_row])
            problem = "the ratio has no MSE where the total of its variable has none"
            warn_for_cells(view, part, "no_mse", problem, is_unknown & ~np.isnan(part.estimates))
            part.mse = np.where(is_unknown, np.nan, part.mse)
            part.interval = None if part.interval is None else np.where(is_unknown, np.nan, part.interval)
            close_exact_intervals(view, part)
        validated.by_breakdown.append(part)
        validated.is_flagged.append(np.any([side.is_flagged[position] for side in sides], axis=0))
    return validated
