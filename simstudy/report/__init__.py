"""From stored results to a report. Each of these builds only on those above it.

parts        What a page is made of: tables, charts and findings.
measures/    The numbers: bias, RRMSE, the ranking and the required sample size.
figures/     Functions that draw plain data as a matplotlib figure.
wording/     The words for indicators, config keys and kinds of study.
findings/    What the numbers show, as typed records. Each record can say itself in a sentence.
sections/    The parts of the page on one topic.
pages/       The list of sections of a study's report, and of the report on its scenarios.
output/      A page as files, or on the terminal.
"""
