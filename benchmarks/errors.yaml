# Every MSE estimator, on an estimator that it is for. The slow ones are tried on fewer samples.
models:
  linear: previous * size + C(sc)
  log: log(previous + 1) * log(size + 1) + C(sc)

estimators:
  - {name: "HT, analytic", method: ht, mse: analytic}
  - {name: "GREG, analytic", method: greg, model: linear, mse: analytic}
  - {name: "EBLUP, analytic", method: eblup, model: linear, mse: analytic}
  - {name: "Fay-Herriot, analytic", method: fay_herriot, model: previous, mse: analytic}
  - {name: "log EBP, parametric", method: ebp, model: log, transform: log, shift: 1,
     mse: {method: parametric_bootstrap, draws: 50, replicates: 10}}
  - {name: "log EBP, wild", method: ebp, model: log, transform: log, shift: 1,
     mse: {method: wild_bootstrap, draws: 50, replicates: 10}}
  - {name: "log EBP, neighbour", method: ebp, model: log, transform: log, shift: 1,
     mse: {method: neighbour_bootstrap, match: [previous, size], draws: 60, replicates: 10}}
  - {name: "weighted M-quantile, pseudo-linear", method: mquantile, model: linear, weighted: true,
     mse: {method: analytic, replicates: 20}}
  - {name: "robust synthetic, residual", method: robust_synthetic, model: linear,
     mse: {method: residual_bootstrap, draws: 50, replicates: 10}}
  - {name: "robust synthetic, residual in classes", method: robust_synthetic, model: linear,
     mse: {method: residual_bootstrap, classes: [sc], draws: 50, replicates: 10}}
  - {name: "robust ratio, population", method: robust_ratio, auxiliary: previous, size: size,
     mse: {method: population_bootstrap, draws: 50, replicates: 10}}
  - {name: "robust ratio, neighbour", method: robust_ratio, auxiliary: previous, size: size,
     mse: {method: neighbour_bootstrap, match: [previous, size], draws: 100, replicates: 25}}
