# A model-based study of synthetic areas.
replicates: 3
areas:
  synthetic: {units: 12, draw: {x: uniform(), se: 0.5 + id / 24}}
  domain: id
  estimate: direct
  standard_error: se
  truth: theta
  redraw: {theta: 10 + 2 * x + normal(), direct: theta + se * normal()}
estimators: [{method: direct}, {method: fay_herriot, model: x, mse: analytic}]
