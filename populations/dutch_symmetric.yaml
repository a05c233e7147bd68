# The SYNTHETIC population `dutch` with another year before, so that it meets two more facts of Smith et al. (2021):
# residuals are about symmetric with heavy tails, and the industries' effects are negligible.
#
# tools/fit_dutch.py fitted the two numbers of `rate` to the published correlation and to GREG's published RRMSE.
# No model-based estimator had any part in the fit. docs/populations.md sets the facts beside ours.
title: an imitation of the Dutch retailers of Krieg et al. and Smith et al., fitted to the published facts
base: dutch

draw:
  # Every industry grew by 4%, and most firms changed little.
  drift: clip(0.05 * wp ** -0.25 * student_t(3), -0.3, 0.3)

  # Large changes, up and down: most of a firm's business went to another of its size, chiefly in small industries.
  rate: 0.420 * wp ** -1 * (total / 700) ** -2.05
  order: group_rank(tto, ind)
  pair: 10000 * ind + floor((order + 1) / 2)
  is_smaller: order == 2 * floor((order + 1) / 2) - 1
  moves: group_first(chance(rate), pair) * (group_sum(share == 0, pair) == 2)
  moved: group_sum(is_smaller * tto * (0.5 + 0.5 * uniform()) * where(chance(0.5), 1, -1), pair)
  tax1: round((tto + where(moves == 1, where(is_smaller, moved, -moved), tto * drift)) / 1.04, 6)
