# Estimators that the papers leave for future work, against the papers' best, on the SYNTHETIC population `aida`.
seed: 1
replicates: 200

population:
  synthetic: aida
  id: id
  response: t2020
  domain: ind
  derive:
    sc: cut(wp, [1, 2, 5, 10, 20, 50])
  keep: wp < 50

design:
  strata: [ind, sc]
  allocation: neyman
  variable: t2018
  size: 5000
  minimum: 5

models:
  linear: t2018 * wp + C(sc)          # (20)
  log: log(t2018 + 1) * wp + C(sc)    # (21)

estimators:
  - {name: HT, method: ht}
  - {name: winsorised GREG, method: greg, model: linear, outliers: winsorise}
  - {name: robust ratio, method: robust_ratio, auxiliary: t2018, size: wp}
  - {name: EBP log-shift, method: ebp, model: log, transform: log_shift}
  - {name: PEBP ML linear, method: ebp, model: linear, weighting: likelihood}
  - {name: MQ, method: mquantile, model: linear}
  - {name: MQWR 1, method: mquantile, model: linear, adjustment: welsh_ronchetti, b_phi: 1}
  - {name: two-part, method: two_part, model: log, shift: 1}
  - {name: gamma GLMM, method: gamma_glmm, model: log, shift: 1}
  - {name: Fay-Herriot, method: fay_herriot, model: t2018, mse: analytic}
  - {name: mixed forest, method: mixed_forest, model: t2018 + wp, auxiliary: t2018, shift: 1, leaf: 20,
     features: 1}
  - {name: "log EBLUP, {errors}", method: transformed_eblup, model: log, transform: log, shift: 1,
     sweep: {errors: [normal, smearing]}}
