# Bocci and Smith's 2024 talk: the EBP with last year's turnover, against the EBP with its logarithm.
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
  x: t2018 * wp
  log x: log(t2018 + 1) * wp

estimators:
  - name: "EBP {transform} with {model}"
    method: ebp
    shift: 1
    sweep: {model: [x, log x], transform: [none, log, log_shift, box_cox, dual_power]}
