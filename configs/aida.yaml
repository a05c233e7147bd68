# Bocci and Smith's comparison of 23 estimators (their Table 3), on a SYNTHETIC imitation of the AIDA data.
# With the real extract, replace `synthetic: aida` by `file: your_extract.csv`, and derive its column names:
# ind (NACE class), wp (working persons), t2018 and t2020 (turnover in units of 100,000 euros).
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

models:
  linear: t2018 * wp + C(sc)          # (20)
  log: log(t2018 + 1) * wp + C(sc)    # (21)

estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: linear}
  - {name: EBLUP, method: eblup, model: linear}
  - {name: EBP linear, method: ebp, model: linear}
  - {name: EBP log, method: ebp, model: log, transform: log, shift: 1}
  - {name: EBP log-shift, method: ebp, model: log, transform: log_shift}
  - {name: EBP Box-Cox, method: ebp, model: log, transform: box_cox, shift: 1}
  - {name: EBP dual power, method: ebp, model: log, transform: dual_power, shift: 1}
  - {name: K, method: karlberg, model: log, shift: 1}
  - {name: MBD, method: model_based_direct, model: log, shift: 1}
  - {name: EB, method: lognormal_eb, model: log, shift: 1}
  - {name: EBbc, method: lognormal_eb, model: log, shift: 1, bias_corrected: true}
  - {name: PEBP MM linear, method: ebp, model: linear, weighting: moments}
  - {name: PEBP MM log, method: ebp, model: log, transform: log, shift: 1, weighting: moments}
  - {name: PEBP ML linear, method: ebp, model: linear, weighting: likelihood}
  - {name: PEBP ML log, method: ebp, model: log, transform: log, shift: 1, weighting: likelihood}
  - {name: PEBP ML log-shift, method: ebp, model: log, transform: log_shift, weighting: likelihood}
  - {name: PEBP ML Box-Cox, method: ebp, model: log, transform: box_cox, shift: 1, weighting: likelihood}
  - {name: PEBP ML dual power, method: ebp, model: log, transform: dual_power, shift: 1, weighting: likelihood}
  - {name: PEBP ML weighted log-shift, method: ebp, model: log, transform: log_shift,
     weighting: likelihood, weighted_lambda: true}
  - {name: PEBP ML weighted Box-Cox, method: ebp, model: log, transform: box_cox, shift: 1,
     weighting: likelihood, weighted_lambda: true}
  - {name: PEBP ML weighted dual power, method: ebp, model: log, transform: dual_power, shift: 1,
     weighting: likelihood, weighted_lambda: true}
  - {name: SWEE, method: swee, model: log, shift: 1}

report:
  baseline: HT
