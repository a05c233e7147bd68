"""The statistics that `estimate` adds for a real survey: estimability, validation and reliability flags."""
