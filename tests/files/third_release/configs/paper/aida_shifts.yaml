# Bocci and Smith, section 4.2.2: how much the fixed shift matters.
# The population is SYNTHETIC.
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
  - {name: EBLUP, method: eblup, model: linear}
  - {name: "EBP log, shift {shift}", method: ebp, model: log, transform: log, sweep: {shift: [0.0001, 0.5, 1, 2, 5]}}
  - name: "EBP {transform}, {model} model, shift {shift}"
    method: ebp
    sweep: {transform: [box_cox, dual_power], model: [linear, log], shift: [0.0001, 0.5, 1, 2, 5]}

report:
  diagnostics:
    replicate: 1
    estimators: [EBLUP, "EBP log, shift 0.0001", "EBP log, shift 0.5", "EBP log, shift 1", "EBP log, shift 2", "EBP log, shift 5"]
