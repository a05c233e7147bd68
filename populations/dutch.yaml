# A SYNTHETIC imitation of the Dutch retail tax data of Krieg et al. (2012) and Smith et al. (2021), which are not public.
#
# The stratum sizes are those of Krieg's Appendix A, and the industry totals those of their Table 1. The seed, the
# spreads and the numbers under `draw` were fitted to the published correlation and to the published RRMSEs of HT and
# GREG; docs/populations.md sets those beside ours. No model-based estimator had any part in the fit.
title: an imitation of the Dutch retailers of Krieg et al. and Smith et al., fitted to the published facts
seed: 2

cells:
  columns: [ind, sc, units]
  rows: [
    [52110, 1, 385], [52110, 2, 680], [52110, 3, 275], [52110, 4, 201], [52110, 5, 357],
    [52120, 1, 38], [52120, 2, 37], [52120, 3, 7], [52120, 4, 18], [52120, 5, 10],
    [52200, 1, 1913], [52200, 2, 4169], [52200, 3, 1312], [52200, 4, 249], [52200, 5, 41],
    [52310, 1, 38], [52310, 2, 48], [52310, 3, 139], [52310, 4, 209], [52310, 5, 64],
    [52321, 1, 226], [52321, 2, 513], [52321, 3, 217], [52321, 4, 64], [52321, 5, 9],
    [52330, 1, 99], [52330, 2, 69], [52330, 3, 20], [52330, 4, 9], [52330, 5, 2],
    [52413, 1, 331], [52413, 2, 201], [52413, 3, 27], [52413, 4, 1], [52413, 5, 2],
    [52422, 1, 2314], [52422, 2, 3404], [52422, 3, 657], [52422, 4, 189], [52422, 5, 48],
    [52431, 1, 270], [52431, 2, 728], [52431, 3, 188], [52431, 4, 50], [52431, 5, 11],
    [52440, 1, 1311], [52440, 2, 1950], [52440, 3, 605], [52440, 4, 122], [52440, 5, 29],
    [52450, 1, 1021], [52450, 2, 1028], [52450, 3, 272], [52450, 4, 58], [52450, 5, 12],
    [52460, 1, 886], [52460, 2, 1297], [52460, 3, 491], [52460, 4, 169], [52460, 5, 44],
    [52470, 1, 349], [52470, 2, 692], [52470, 3, 232], [52470, 4, 47], [52470, 5, 11],
    [52485, 1, 2518], [52485, 2, 3259], [52485, 3, 746], [52485, 4, 121], [52485, 5, 27],
    [52491, 1, 3566], [52491, 2, 3744], [52491, 3, 841], [52491, 4, 196], [52491, 5, 60],
    [52500, 1, 1730], [52500, 2, 727], [52500, 3, 63], [52500, 4, 18], [52500, 5, 7],
    [52610, 1, 1441], [52610, 2, 431], [52610, 3, 21], [52610, 4, 7], [52610, 5, 4],
    [52620, 1, 4470], [52620, 2, 2180], [52620, 3, 234], [52620, 4, 29], [52620, 5, 1],
    [52630, 1, 2556], [52630, 2, 971], [52630, 3, 95], [52630, 4, 18], [52630, 5, 3],
    [52700, 1, 2378], [52700, 2, 880], [52700, 3, 130], [52700, 4, 17], [52700, 5, 4],
  ]

lookup:
  # Turnover in million euros; how it grows with staff (invented); how much firms of one size differ.
  columns: [ind, total, slope, spread]
  rows:
    - [52110, 3969, 1.15, 0.162]
    - [52120, 112, 1.05, 0.24]
    - [52200, 3326, 0.95, 0.335]
    - [52310, 1457, 0.8, 0.15]
    - [52321, 644, 1.1, 0.254]
    - [52330, 71, 1.1, 0.244]
    - [52413, 85, 1.0, 0.255]
    - [52422, 2732, 1.15, 0.378]
    - [52431, 673, 1.1, 0.195]
    - [52440, 1988, 1.1, 0.213]
    - [52450, 1281, 1.2, 0.288]
    - [52460, 2049, 1.1, 0.301]
    - [52470, 760, 1.0, 0.198]
    - [52485, 2558, 1.15, 0.432]
    - [52491, 2692, 1.1, 0.504]
    - [52500, 279, 1.15, 0.55]
    - [52610, 384, 1.25, 0.209]
    - [52620, 913, 0.9, 0.382]
    - [52630, 593, 1.05, 0.544]
    - [52700, 434, 1.1, 0.295]

draw:
  # Working persons within the size class, the smaller numbers more often.
  fewest: where(sc == 1, 1, where(sc == 2, 2, 5 * 2 ** (sc - 3)))
  beyond: where(sc == 1, 2, where(sc == 5, 50, 5 * 2 ** (sc - 2)))
  wp: floor(fewest * (beyond / fewest) ** uniform() ** 1.3)

  # Symmetric on the scale of the cube root, so skewed to the right on the original one.
  root: maximum(abs(1 + spread * wp ** -0.1 * clip(student_t(7), -6, 6)), 0.1)
  ordinary: wp ** slope * root ** 3

  # A few extreme firms, each with a fixed share of its industry. The first is in a take-all stratum of 52610.
  place: group_rank(id, 10 * ind + sc)
  share: >-
    0.4 * (ind == 52610 and sc == 5 and place == 1) + 0.17 * (ind == 52620 and sc == 5 and place == 1)
    + 0.075 * (ind == 52610 and sc == 2 and place == 1)
    + 0.042 * (ind == 52450 and sc == 2 and place == 1) + 0.045 * (ind == 52500 and sc == 2 and place == 1)
    + 0.013 * (ind == 52422 and sc == 3 and place == 1)
  of_the_rest: ordinary * (share == 0) / group_sum(ordinary * (share == 0), ind) * (1 - group_sum(share, ind))
  tto: round(total * (share + of_the_rest), 6)

  # The year before. Small firms and small industries changed more; a few had only just started.
  change: 0.04 + clip(0.65 * (total / 700) ** -0.8 * wp ** -1.3 * student_t(3), -1, 1)
  started: where(chance(0.05 * wp ** -1.5), uniform(), 1)
  tax1: round(tto * where(share > 0, where(sc == 5, 0.9, 0.75), exp(-change) * started), 6)

columns: [id, ind, sc, wp, tax1, tto]
