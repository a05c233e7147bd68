"""Findings about the sample size that a target needs."""

from dataclasses import dataclass

from simstudy.report.parts import Finding
from simstudy.report.wording.names import indicator_in_words, setting_in_words


@dataclass(frozen=True)
class ErrorDoesNotFall(Finding):
    estimator: str
    settings: dict[str, object]
    subject: str
    domains: str
    target: float

    def sentence(self) -> str:
        setting = " and ".join([self.estimator, *(setting_in_words(*item) for item in self.settings.items())])
        return (
            f"With {setting}, the error of the {indicator_in_words(self.subject)} does not fall with the sample in "
            f"{self.domains}. A larger sample of this design will not bring that to {self.target:.3g}%."
        )
