# A starter study. As it stands it runs on a SYNTHETIC population; `simstudy list` shows every method and option.
seed: 1
replicates: 200                       # or {precision: 0.01, max: 20000}

population:
  synthetic: aida                     # for your own register, replace this line by  file: register.csv
  id: id                              # optional; links a real sample to the population
  response: t2020                     # what is estimated, known here for every unit
  domain: ind                         # the small areas
  derive:                             # new columns, in order
    sc: cut(wp, [1, 2, 5, 10, 20, 50])
  keep: wp < 50                       # which rows form the population
  missing: error                      # or drop

design:
  strata: [ind, sc]
  allocation: neyman                  # or proportional, equal, power, table
  variable: t2018                     # whose spread drives the allocation
  size: 5000
  minimum: 5                          # in each stratum

models:                               # right-hand sides; C() makes a factor
  linear: t2018 * wp + C(sc)
  log: log(t2018 + 1) * wp + C(sc)

estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: linear}
  - {name: winsorised GREG, method: greg, model: linear, outliers: winsorise}    # current practice in many offices
  - {name: robust ratio, method: robust_ratio, auxiliary: t2018, size: wp}       # the recommended estimator
  - {name: EBLUP, method: eblup, model: linear}
  - {name: "EBP {transform}", method: ebp, model: log, shift: 1, sweep: {transform: [log, box_cox]}}
  - {name: MQ, method: mquantile, model: linear}

report:
  baseline: HT                        # efficiency is relative to this one
  byte_order_mark: true               # so that Excel shows the accents in the CSV files
