# Smith et al. (2021), section 5.3: the estimators of their Table 2 with the smaller model.
# The population is SYNTHETIC.
seed: 1
replicates: 500

population:
  synthetic: dutch_symmetric
  id: id
  response: tto
  domain: ind
  derive:
    size_group: cut(wp, [1, 10, 50])

design:                               # Krieg et al. (2012), Appendix A
  strata: [ind, sc]
  allocation: table
  table: ../dutch_allocation.csv

models:
  small: tax1 + C(sc)                 # (5)

estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: tax1, by: [ind, size_group]}
  - {name: EBLUP, method: eblup, model: small}
  - {name: EBLUP variance by class, method: eblup, model: small, variance_by: [sc]}
  - {name: pseudo-EBLUP, method: pseudo_eblup, model: small}
  - {name: REBLUP, method: reblup, model: small}
  - {name: robust synthetic, method: robust_synthetic, model: small}
  - {name: MQ, method: mquantile, model: small}
  - {name: MQCD, method: mquantile, model: small, adjustment: chambers_dunstan}
  - {name: "MQWR {b_phi}", method: mquantile, model: small, adjustment: welsh_ronchetti, sweep: {b_phi: [1, 2, 3]}}
  - {name: weighted MQ, method: mquantile, model: small, weighted: true}
  - {name: weighted MQCD, method: mquantile, model: small, weighted: true, adjustment: chambers_dunstan}

report:
  baseline: HT
