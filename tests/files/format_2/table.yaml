# A whole table of a synthetic register.
replicates: 3
population: {file: ../first_release/register.csv, id: id, domain: ind}
variables: {sales: y, staff: wp}
ratios: {per_person: sales / staff}
breakdowns: {size: [sc], all: []}
design: {strata: [ind, sc], variable: x, size: 120, minimum: 3}
estimators: [{method: ht, mse: analytic}, {method: greg, model: x}]
