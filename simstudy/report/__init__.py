"""From stored results to a report. Each part builds on those before it.

parts        What a page is made of: tables, charts and sentences.
measures/    The numbers: bias, RRMSE, the ranking and the checks.
figures/     Plain data in, a matplotlib figure out.
wording/     The numbers in sentences.
sections/    Groups of parts on one topic.
pages/       The report of a study, of its scenarios, and of a real survey.
output/      A page as files, or on the terminal.
"""
