# A study from one sample of a synthetic register.
replicates: 3
population: {file: ../first_release/register.csv, id: id, response: y, domain: ind}
sample: {file: sample.csv, weights: weight, strata: [ind, sc]}
pseudo_population: {match: [x, wp], count: 2}
estimators:
  - {method: ht, mse: analytic}
  - {method: eblup, model: x}
