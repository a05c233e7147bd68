# Molina and Rao (2010), section 7.1: poverty in 80 areas, on SYNTHETIC populations from a nested error model.
replicates: 10000
population:
  synthetic:
    title: the 80 areas of 250 units of Molina and Rao (2010)
    units: 20000
    draw:                         # once: the predictors stay fixed
      area: ceil(id / 250)
      x1: chance(0.3 + 0.5 * area / 80)
      x2: chance(0.2)
  response: income
  domain: area
  redraw:                         # again in each replicate
    income: exp(3 + 0.03 * x1 - 0.04 * x2 + 0.15 * normal(area) + 0.5 * normal())
design: {strata: [area], allocation: equal, size: 4000, fixed: true}
indicators: [head_count, poverty_gap]
threshold: 12
estimators:
  - {name: Direct, method: ht}
  - {name: EB, method: ebp, model: x1 + x2, transform: log}
  - {name: ELL, method: ebp, model: x1 + x2, transform: log, predictor: ell}
