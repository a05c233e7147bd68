# Every method of the first release but the forest, on a synthetic register.
replicates: 3
population: {file: register.csv, id: id, response: y, domain: ind}
design: {strata: [ind, sc], variable: x, size: 120, minimum: 3}
models: {linear: x + C(sc), log: log(x) + C(sc)}
estimators:
  - {method: ht, mse: analytic}
  - {method: greg, model: linear, mse: {method: population_bootstrap, draws: 4}}
  - {method: eblup, model: linear, random: x, mse: analytic}
  - {method: transformed_eblup, model: log, transform: cube_root, mse: {method: parametric_bootstrap, draws: 4}}
  - {method: ebp, model: log, transform: box_cox, mse: {method: wild_bootstrap, draws: 4}}
  - {method: mquantile, model: linear, adjustment: welsh_ronchetti, mse: {method: residual_bootstrap, draws: 4}}
  - {method: benchmark, estimator: ebp, to: greg}
  - {method: pseudo_eblup, model: linear}
  - {method: robust_synthetic, model: linear}
  - {method: reblup, model: linear}
  - {method: karlberg, model: log}
  - {method: model_based_direct, model: log}
  - {method: lognormal_eb, model: log}
  - {method: swee, model: log}
  - {method: two_part, model: log}
  - {method: gamma_glmm, model: log}
  - {method: fay_herriot, model: x}
