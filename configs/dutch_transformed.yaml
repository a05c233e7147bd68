# Random slopes and the cube root of Krieg et al. (2012, Tables 1 to 4), on a SYNTHETIC imitation of their tax data.
seed: 1
replicates: 750

population:
  synthetic: dutch_symmetric
  id: id
  response: tto
  domain: ind

design:                               # their Appendix A
  strata: [ind, sc]
  allocation: table
  table: dutch_allocation.csv

models:
  size: C(sc) + wp                    # (8)
  root: C(sc) + I(wp ** 0.125)        # (9)

estimators:
  - {name: GREG, method: greg, model: size, by: [ind]}
  - {name: EBLUP, method: eblup, model: size, random: size, scale_by: [ind, sc]}
  - {name: transformed SAE, method: transformed_eblup, transform: cube_root, model: root, random: root,
     scale_by: [ind, sc]}
  - {name: transformed SAE pop, method: transformed_eblup, transform: cube_root, model: root, random: root,
     scale_by: [ind, sc], scale_from: population}
  - {name: "{estimator} benchmarked", method: benchmark, to: GREG,
     sweep: {estimator: [EBLUP, transformed SAE, transformed SAE pop]}}

report:
  baseline: GREG
  overall: true                       # also the sum over all industries
