# Robust models against transformations (Bocci and Smith's 2024 talk), on a SYNTHETIC imitation of the AIDA data.
seed: 1
replicates: 1000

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

models:                               # the talk's have size, but no size class
  linear: t2018 * wp
  log: log(t2018 + 1) * wp

estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: linear}
  - {name: EBLUP, method: eblup, model: linear}
  - {name: pseudo-EBLUP, method: pseudo_eblup, model: linear}
  - {name: REBLUP, method: reblup, model: linear}
  - {name: robust synthetic, method: robust_synthetic, model: linear}
  - {name: MQ, method: mquantile, model: linear}
  - {name: MQCD, method: mquantile, model: linear, adjustment: chambers_dunstan}
  - {name: "MQWR {b_phi}", method: mquantile, model: linear, adjustment: welsh_ronchetti, sweep: {b_phi: [1, 2, 3]}}
  - {name: weighted MQ, method: mquantile, model: linear, weighted: true}
  - {name: weighted MQCD, method: mquantile, model: linear, weighted: true, adjustment: chambers_dunstan}
  - {name: EBP log-shift, method: ebp, model: log, transform: log_shift}
  - {name: EBP dual power, method: ebp, model: log, transform: dual_power, shift: 1}
  - {name: EBbc, method: lognormal_eb, model: log, shift: 1, bias_corrected: true}

report:
  baseline: HT
