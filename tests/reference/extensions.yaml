population: {file: retail/population.csv, id: id, response: t2020, domain: ind}
sample: {file: retail/sample.csv, weights: weight, strata: [ind, sc]}
models:
  log: log(t2018 + 1) * wp + C(sc)
  root: C(sc) + I(wp ** 0.125)
estimators:
  - {name: two-part, method: two_part, model: log, zero_model: log(t2018 + 1) + log(wp)}
  - {name: gamma, method: gamma_glmm, model: log, shift: 1}
  - {name: Fay-Herriot, method: fay_herriot, model: t2018, mse: analytic}
  - {name: Fay-Herriot on size, method: fay_herriot, model: wp, mse: analytic}
  - {name: forest, method: mixed_forest, model: t2018 + wp, trees: 300, leaf: 1, features: 1, rounds: 2}
  - {name: smeared log, method: transformed_eblup, model: log, transform: log, shift: 1, errors: smearing}
  - {name: smeared cube root, method: transformed_eblup, model: root, transform: cube_root, errors: smearing,
     scale_by: [ind, sc]}
  - {name: smeared Box-Cox, method: transformed_eblup, model: log, transform: box_cox, shift: 1, interval: [0.3, 0.3],
     errors: smearing}
