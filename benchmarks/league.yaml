# The field of the league. Each register has the columns current, previous, size, its classes sc, and domain.
models:
  linear: previous * size + C(sc)
  log: log(previous + 1) * log(size + 1) + C(sc)
  augmented: log(previous + 1) * log(size + 1) + C(sc) + log(inclusion_probability)

estimators:
  - {name: HT, method: ht}
  - {name: HT winsorised, method: ht, outliers: winsorise}
  - {name: HT conditional bias, method: ht, outliers: conditional_bias}
  - {name: GREG, method: greg, model: previous}
  - {name: GREG winsorised, method: greg, model: previous, outliers: winsorise}
  - {name: GREG conditional bias, method: greg, model: previous, outliers: conditional_bias}
  - {name: EBLUP, method: eblup, model: linear}
  - {name: log EBP, method: ebp, model: log, transform: log, shift: 1}
  - {name: "log EB, {errors}", method: lognormal_eb, model: log, shift: 1, sweep: {errors: [mixture, skew_normal, gb2]}}
  - {name: log EBP augmented, method: ebp, model: augmented, transform: log, shift: 1}
  - {name: two-part, method: two_part, model: log, shift: 1}
  - {name: gamma GLMM, method: gamma_glmm, model: log, shift: 1}
  - {name: forest, method: mixed_forest, model: previous + size, auxiliary: previous, shift: 1, leaf: 20, features: 1}
  - {name: REBLUP, method: reblup, model: linear}
  - {name: REBLUP bias-corrected, method: reblup, model: linear, adjustment: welsh_ronchetti}
  - {name: M-quantile tuned, method: mquantile, model: linear, adjustment: welsh_ronchetti, b_psi: auto, b_phi: auto,
     match: [previous, size]}
  - {name: robust synthetic, method: robust_synthetic, model: linear}
  - {name: weighted M-quantile, method: mquantile, model: linear, weighted: true}
  # The fair rivals, whose error variance grows with the auxiliary.
  - {name: ratio estimator, method: greg, model: 0 + previous, variance_with: previous}
  - {name: ratio estimator winsorised, method: greg, model: 0 + previous, variance_with: previous, outliers: winsorise}
  - {name: Huber ratio, method: robust_synthetic, model: 0 + previous, variance_with: previous}
  - {name: robust synthetic scaled, method: robust_synthetic, model: linear, variance_with: previous}
  - {name: "M-quantile scaled, {model}", method: mquantile, weighted: true, variance_with: previous,
     sweep: {model: [previous, previous + size, linear]}}
  - {name: "M-quantile scaled, unweighted, {model}", method: mquantile, variance_with: previous,
     sweep: {model: [previous, previous + size, linear]}}
  - {name: robust ratio, method: robust_ratio, auxiliary: previous, size: size}
  - {name: robust ratio benchmarked to GREG, method: benchmark, estimator: robust ratio, to: GREG}
