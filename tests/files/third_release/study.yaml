# The tables that the third release added, on a synthetic register.
replicates: 12
population: {file: ../first_release/register.csv, id: id, response: y, domain: ind}
design: {strata: [ind, sc], variable: x, size: 120, minimum: 3, unsampled: {count: 1}}
breakdowns: {size: [sc]}
scenarios: {design.size: [100, 120]}
plugins: [plugin.py]
estimators: [{method: ht, mse: analytic}, {method: greg, model: x, mse: {method: population_bootstrap, draws: 4}}]
report: {measures: [median_error]}
