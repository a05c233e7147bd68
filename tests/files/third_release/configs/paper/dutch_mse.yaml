# Krieg et al. (2012), section 4.4 and Appendix D: how well each MSE estimator does.
# The population is SYNTHETIC.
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
  table: ../dutch_allocation.csv

models:
  size: C(sc) + wp                    # (8)
  root: C(sc) + I(wp ** 0.125)        # (9)

estimators:
  - {name: GREG, method: greg, model: size, by: [ind], mse: analytic}
  - {name: GREG resampled, method: greg, model: size, by: [ind],
     mse: {method: population_bootstrap, draws: 100, replicates: 50}}
  - {name: EBLUP, method: eblup, model: size, random: size, scale_by: [ind, sc],
     mse: {method: analytic, replicates: 250}}
  - {name: EBLUP resampled, method: eblup, model: size, random: size, scale_by: [ind, sc],
     mse: {method: population_bootstrap, draws: 100, replicates: 50}}
  - {name: EBLUP parametric, method: eblup, model: size, random: size, scale_by: [ind, sc],
     mse: {method: parametric_bootstrap, draws: 100, replicates: 50}}
  - {name: transformed SAE, method: transformed_eblup, transform: cube_root, model: root, random: root,
     scale_by: [ind, sc], mse: {method: parametric_bootstrap, draws: 200, replicates: 250}}
