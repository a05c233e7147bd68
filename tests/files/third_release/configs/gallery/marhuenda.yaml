# Marhuenda, Molina, Morales and Rao (2017), section 6: SYNTHETIC populations with effects at two levels.
replicates: 1000
population:
  synthetic:
    title: the 40 domains of 10 subdomains of Marhuenda et al. (2017)
    units: 20000
    draw:                         # once: the predictors stay fixed
      area: ceil(id / 500)
      subdomain: ceil(id / 50) - 10 * (area - 1)
      x1: chance(0.2 + 0.4 * area / 40 + 0.4 * subdomain / 10)
      x2: chance(0.2)
  response: income
  domain: area
  redraw:                         # again in each replicate
    s: 0.1
    effects: s * normal(area) + 0.1 * normal(area, subdomain)
    income: exp(3 + 0.03 * x1 - 0.04 * x2 + effects + 0.5 * normal())
design: {strata: [area, subdomain], allocation: equal, size: 4000, fixed: true}
scenarios: {population.redraw.s: [0, 0.1, 0.2]}
indicators: [head_count, poverty_gap]    # the line is 0.6 of the first population's median
estimators:
  - {name: Direct, method: ht}
  - {name: EB with domain effects, method: ebp, model: x1 + x2, transform: log}
  - {name: EB with subdomain effects, method: ebp, model: x1 + x2, transform: log,
     second_level: [area, subdomain], domain_effect: false}
  - {name: EB with both, method: ebp, model: x1 + x2, transform: log, second_level: [area, subdomain]}
