# A model-based study of a synthetic register.
replicates: 3
population:
  file: ../first_release/register.csv
  id: id
  response: z
  domain: ind
  redraw: {z: x * exp(0.1 * normal(ind) + 0.2 * normal())}
design: {strata: [ind, sc], variable: x, size: 120, minimum: 3}
estimators: [{method: ht, mse: analytic}, {method: eblup, model: x}]
