# pip install examples/simstudy-trimmed, then: simstudy run examples/trimmed.yaml     (the population is synthetic)
replicates: 100
population: {synthetic: dutch, response: tto, domain: ind}
design: {strata: [ind, sc], variable: tax1, size: 3000, minimum: 3}
estimators:
  - {name: GREG, method: greg, model: tax1}
  - {name: EBLUP, method: eblup, model: tax1 * wp + C(sc)}
  - {name: trimmed EBLUP, method: trimmed, estimator: EBLUP, near: GREG, within: 0.05}
