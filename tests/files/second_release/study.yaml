# What the second release added, on a synthetic register.
replicates: 3
population: {file: ../first_release/register.csv, id: id, response: y, domain: ind}
design: {strata: [ind, sc], variable: x, size: 120, minimum: 3}
models: {linear: x + C(sc), log: log(x) + C(sc)}
plugins: [plugin.py]
estimators:
  - {method: ht, outliers: winsorise}
  - {method: greg, model: linear, outliers: conditional_bias, mse: {method: neighbour_bootstrap, match: [x, wp], draws: 4}}
  - {method: robust_ratio, auxiliary: x, size: wp}
  - {method: eblup, model: linear, second_level: [ind, sc], mse: {method: parametric_bootstrap, draws: 4}}
  - {method: mquantile, model: linear, mse: analytic}
  - {method: robust_synthetic, model: linear, mse: {method: residual_bootstrap, classes: sc, draws: 4}}
  - {method: reblup, model: linear, adjustment: welsh_ronchetti}
  - {method: lognormal_eb, model: log, errors: gb2}
  - {method: fay_herriot, model: x, smooth: true, mse: analytic}
  - {method: benchmark, estimator: eblup, to: greg, scale: predicted}
  - {method: mine, auxiliary: x, mse: analytic}
