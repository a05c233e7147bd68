# Smith et al. (2021): the choice of b_phi (5.1), weighted orders (5.4), pure prediction (5.5)
# and the bootstrap MSE (4.1).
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
  full: tax1 * wp + C(sc)             # (4)

estimators:
  - {name: MQ, method: mquantile, model: full}
  - {name: census MQ, method: mquantile, model: full, census: true}
  - {name: weighted MQ, method: mquantile, model: full, weighted: true}
  - {name: weighted census MQ, method: mquantile, model: full, weighted: true, census: true}
  - {name: weighted MQ with weighted orders, method: mquantile, model: full, weighted: true, weighted_order: true}
  - {name: weighted MQCD, method: mquantile, model: full, weighted: true, adjustment: chambers_dunstan}
  - {name: weighted MQCD with weighted orders, method: mquantile, model: full, weighted: true, weighted_order: true,
     adjustment: chambers_dunstan}
  - name: "MQWR {b_phi}"
    method: mquantile
    model: full
    adjustment: welsh_ronchetti
    sweep: {b_phi: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75, 3]}
  - {name: MQWR 1 with bootstrap, method: mquantile, model: full, adjustment: welsh_ronchetti, b_phi: 1,
     mse: {method: residual_bootstrap, draws: 50, replicates: 50}}
  - {name: EBLUP, method: eblup, model: full}

report:
  diagnostics: {replicate: 1, estimators: [EBLUP]}
