"""What the user should know of the columns that were not chosen."""

from simstudy.base.notes import Notes
from simstudy.commands.init.candidates import Candidate, is_named_like_a_size, without_far_value
from simstudy.commands.init.evidence import CLEAR, LEAST_SHARE, MODEST, Evidence
from simstudy.commands.init.options import offered_flag
from simstudy.errors import listing


def name_passed_over(evidence: Evidence, factors: list[str], size: str | None, warnings: Notes) -> None:
    """Warn of each column that would beat the auxiliary's `factors` or the size measure, but for a flaw."""
    best = max(evidence.product_share(*factors), 0) if factors else 0
    for name in evidence.columns:
        candidate = evidence.candidates[name]
        share = evidence.shares[name]
        is_better = evidence.explains(name) and share > best
        if candidate.looks_like:
            if is_better and name != size:
                warnings.warn(
                    f"'{name}' is passed over, since it looks like {candidate.looks_like}. If it is an amount, name it "
                    "with --auxiliary."
                )
        elif candidate.fault:
            correlation = evidence.correlations[name]
            to_beat = MODEST if is_named_like_a_size(name) else evidence.correlations.get(size or "", CLEAR)
            if is_better:
                _warn_of_fault(f"'{name}' would explain {share:.0%} of the response's spread", candidate, warnings)
            elif abs(correlation) > to_beat:
                merit = f"'{name}' has a rank correlation of {correlation:.2f} with the response"
                _warn_of_fault(merit, candidate, warnings)
        elif name not in factors:
            _name_far_value(evidence, name, best, warnings)


def _name_far_value(evidence: Evidence, name: str, best: float, warnings: Notes) -> None:
    mended = without_far_value(evidence.data.register, name, evidence.candidates[name].values)
    values = evidence.beside(name, mended.values) if mended else None
    if mended and values is not None:
        share = evidence.share(values)
        if share > max(best, evidence.shares[name]) + LEAST_SHARE:
            _warn_of_fault(f"'{name}' would explain {share:.0%} of the response's spread", mended, warnings)


def _warn_of_fault(merit: str, candidate: Candidate, warnings: Notes) -> None:
    message = f"{merit}, but cannot be used as it is. {candidate.fault}"
    if flag := offered_flag(str(candidate.fault), "population"):
        message += f" To choose again with it, give init {flag}."
    warnings.warn(message)


def nothing_predicts(evidence: Evidence) -> str:
    """Say why no column is the auxiliary, starting with those that come closest."""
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
