# Every kind of sampler, on a synthetic register.
replicates: 3
population: {file: ../first_release/register.csv, id: id, response: y, domain: ind}
estimators: [{method: ht}]
scenarios:
  - name: clusters
    design: {allocation: equal, size: 4, pps: x, clusters: {column: ind, units: 10}, unsampled: {count: 1}}
  - name: nonresponse
    design: {strata: [sc], variable: x, size: 90, nonresponse: {probability: 0.8}, unsampled: {count: 1, anew: false}}
  - name: stored
    design: {samples: samples.csv}
  - name: redrawn
    population:
      response: z
      redraw: {u: normal(ind), z: "x * exp(0.2 * u) + (chance(0.2) in [1]) + group_sum(uniform(), sc)", s: 1 + uniform()}
    design: {strata: [sc], allocation: equal, size: 90, pps: s, nonresponse: {probability: "where(u > 0, 0.9, 0.7)"}}
  - name: fixed
    population: {response: z, redraw: {z: x + normal()}}
    design: {strata: [sc], allocation: equal, size: 90, fixed: true, nonresponse: {probability: 0.8}, unsampled: {count: 1}}
