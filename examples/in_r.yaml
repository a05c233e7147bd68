# Estimators in R beside our own, on a synthetic population. R needs the packages survey, lme4 and quantreg.
replicates: 50
population: {synthetic: dutch, response: tto, domain: ind}
design: {strata: [ind, sc], variable: tax1, size: 3000, minimum: 3}
estimators:
  - {name: GREG, method: greg, model: tax1, mse: analytic}
  - {name: GREG in R, method: r, file: in_r.R, function: greg, columns: [tax1], options: {model: tax1}}
  - {name: EBLUP, method: eblup, model: tax1}
  - {name: EBLUP in R, method: r, file: in_r.R, function: eblup, columns: [tax1], options: {model: tax1}}
  - name: "quantile {options.tau} in R"
    method: r
    file: in_r.R
    function: quantile_synthetic
    columns: [tax1]
    options: {model: tax1}
    sweep: {options.tau: [0.5, 0.6]}
