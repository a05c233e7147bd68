# Which sample size does each estimator need, with and without outliers? On the SYNTHETIC population `aida`.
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
  contaminate: {factor: 10}

design:
  strata: [ind, sc]
  allocation: neyman
  variable: t2018
  minimum: 5

models:
  linear: t2018 * wp + C(sc)          # (20)
  log: log(t2018 + 1) * wp + C(sc)    # (21)

scenarios:
  design.size: [1500, 3000, 6000, 12000]
  population.contaminate.share: [0, 0.005]

estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: linear}
  - {name: EBP log, method: ebp, model: log, transform: log, shift: 1}
  - {name: PEBP MM linear, method: ebp, model: linear, weighting: moments}

report:
  target_rrmse: 12
