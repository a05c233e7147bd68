# Bocci and Smith: model (20) against (21), the forms of the bias correction, and the census EBP.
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
  - {name: HT, method: ht}
  - name: "EBP {transform}, {model} model"
    method: ebp
    shift: 1
    sweep: {transform: [log, log_shift, box_cox, dual_power], model: [linear, log]}
  - {name: "K, {model} model", method: karlberg, shift: 1, sweep: {model: [linear, log]}}
  - {name: "EBbc, {model} model", method: lognormal_eb, shift: 1, bias_corrected: true, sweep: {model: [linear, log]}}
  - {name: K linear first order, method: karlberg, model: log, shift: 1, first_order: linear}
  - {name: K linear second order, method: karlberg, model: log, shift: 1, second_order: linear}
  - name: "census EBP {transform}"
    method: ebp
    model: log
    shift: 1
    census: true
    sweep: {transform: [log, box_cox, dual_power]}
