"""Messages about the columns that `init` did not choose as predictors."""

from simstudy.base.notes import Notes
from simstudy.commands.init.candidates import Candidate, is_named_like_a_size, without_extreme_value
from simstudy.commands.init.evidence import CLEAR_CORRELATION, MIN_EXPLAINED_SHARE, MODEST_CORRELATION, Evidence
from simstudy.commands.init.options import RerunWarning, offered_flag
from simstudy.errors import listing


def warn_of_rejected_columns(evidence: Evidence, factors: list[str], size: str | None, warnings: Notes) -> None:
    """Warn of each rejected column that would predict better than the chosen auxiliary or size measure.

    Such a column looks like a code or the like, has a fault, or is spoilt by one extreme value. `factors` are the
    columns that make up the auxiliary, and `size` is the size measure.
    """
    share_to_beat = max(evidence.product_share(*factors), 0) if factors else 0
    for name in evidence.columns:
        candidate = evidence.candidates[name]
        share = evidence.shares[name]
        is_better = evidence.explains(name) and share > share_to_beat
        if candidate.looks_like:
            if is_better and name != size:
                warnings.warn(
                    f"'{name}' is passed over, since it looks like {candidate.looks_like}. If it is an amount, name it "
                    "with --auxiliary."
                )
        elif candidate.fault:
            correlation = evidence.correlations[name]
            correlation_to_beat = (
                MODEST_CORRELATION
                if is_named_like_a_size(name)
                else evidence.correlations.get(size or "", CLEAR_CORRELATION)
            )
            if is_better:
                _warn_of_fault(f"'{name}' would explain {share:.0%} of the response's spread", candidate, warnings)
            elif abs(correlation) > correlation_to_beat:
                merit = f"'{name}' has a rank correlation of {correlation:.2f} with the response"
                _warn_of_fault(merit, candidate, warnings)
        elif name not in factors:
            _warn_of_extreme_value(evidence, name, share_to_beat, warnings)


def _warn_of_extreme_value(evidence: Evidence, name: str, share_to_beat: float, warnings: Notes) -> None:
    """Warn if a column would explain clearly more than `share_to_beat` if its extreme maximum were missing."""
    corrected = without_extreme_value(evidence.data.register, name, evidence.candidates[name].values)
    values = evidence.align(name, corrected.values) if corrected else None
    if corrected and values is not None:
        share = evidence.share(values)
        if share > max(share_to_beat, evidence.shares[name]) + MIN_EXPLAINED_SHARE:
            _warn_of_fault(f"'{name}' would explain {share:.0%} of the response's spread", corrected, warnings)


def _warn_of_fault(merit: str, candidate: Candidate, warnings: Notes) -> None:
    """Warn that a good predictor is unusable because of its fault. `merit` is a clause that says how good it is."""
    message = f"{merit}, but cannot be used as it is. {candidate.fault}"
    if flag := offered_flag(str(candidate.fault), "population"):
        warnings.add(RerunWarning(f"{message} To choose again with it, give init {flag}."))
    else:
        warnings.warn(message)


def no_predictor_message(evidence: Evidence) -> str:
    """Return the error message for a file in which no column predicts the response, listing the best columns first."""
    ranked = sorted(evidence.columns, key=lambda name: abs(evidence.correlations[name]), reverse=True)
    verdicts = []
    for name in ranked:
        if looks_like := evidence.candidates[name].looks_like:
            verdicts.append(f"'{name}' looks like {looks_like}")
        else:
            verdicts.append(f"'{name}' has a rank correlation of {evidence.correlations[name]:.2f}")
    message = f"{evidence.data.register.source} has no column of amounts that could predict '{evidence.response}'"
    if verdicts:
        message += f": {listing(verdicts)}"
    return f"{message}. Name one with --auxiliary."
