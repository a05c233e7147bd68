# Poverty and inequality by district, and whether their bootstrap MSE can be trusted, on SYNTHETIC households.
# docs/surveys.md goes from this study to estimates on one survey.
seed: 1
replicates: 200

population:
  synthetic: households
  id: id
  response: income
  domain: district

design:                               # districts cut across the strata, so some go unsampled
  strata: [region, urban]
  allocation: proportional
  size: 2000

indicators: [mean, head_count, poverty_gap, gini]

models:
  income: schooling + employed + urban + age + members

estimators:
  - {name: direct, method: ht}
  - {name: EBP linear, method: ebp, model: income, draws: 20}
  - {name: EBP log, method: ebp, model: income, transform: log, draws: 20}
  - {name: EBP Box-Cox, method: ebp, model: income, transform: box_cox, draws: 20,
     mse: {method: parametric_bootstrap, draws: 40, replicates: 20}}

report:
  diagnostics: {replicate: 1, estimators: [EBP Box-Cox]}
