# Krieg et al. (2012), Appendix C: models without random slopes, or without stratum scales.
# The population is SYNTHETIC.
seed: 1
replicates: 500

population:
  synthetic: dutch_symmetric
  id: id
  response: tto
  domain: ind

design:                               # their Appendix A
  strata: [ind, sc]
  allocation: table
  table: ../dutch_allocation.csv

models:
  size: C(sc) + wp                    # (8)
  root: C(sc) + I(wp ** 0.125)        # (9)

estimators:
  - {name: GREG, method: greg, model: size, by: [ind]}
  - {name: "EBLUP, intercept", method: eblup, model: size}
  - {name: "EBLUP, intercept and scales", method: eblup, model: size, scale_by: [ind, sc]}
  - {name: "EBLUP, slopes", method: eblup, model: size, random: size}
  - {name: "SAE, intercept", method: transformed_eblup, transform: cube_root, model: root}
  - {name: "SAE, intercept and scales", method: transformed_eblup, transform: cube_root, model: root, scale_by: [ind, sc]}
  - {name: "SAE, slopes", method: transformed_eblup, transform: cube_root, model: root, random: root}
