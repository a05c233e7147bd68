# The robust estimators of Smith et al. (2021, Table 2), on a SYNTHETIC imitation of their Dutch tax data.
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
  table: dutch_allocation.csv

models:
  full: tax1 * wp + C(sc)             # (4)

estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: tax1, by: [ind, size_group]}
  - {name: EBLUP, method: eblup, model: full}
  - {name: EBLUP variance by class, method: eblup, model: full, variance_by: [sc]}
  - {name: pseudo-EBLUP, method: pseudo_eblup, model: full}
  - {name: REBLUP, method: reblup, model: full}
  - {name: robust synthetic, method: robust_synthetic, model: full}
  - {name: MQ, method: mquantile, model: full}
  - {name: MQCD, method: mquantile, model: full, adjustment: chambers_dunstan}
  - {name: "MQWR {b_phi}", method: mquantile, model: full, adjustment: welsh_ronchetti, sweep: {b_phi: [1, 2, 3]}}
  - {name: weighted MQ, method: mquantile, model: full, weighted: true}
  - {name: weighted MQCD, method: mquantile, model: full, weighted: true, adjustment: chambers_dunstan}

report:
  baseline: HT
