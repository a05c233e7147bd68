# simstudy run examples/ratio.yaml     (the population is synthetic)
replicates: 100
population: {synthetic: dutch, response: tto, domain: ind}
design: {strata: [ind, sc], variable: tax1, size: 3000, minimum: 3}
plugins: [ratio.py]
estimators:
  - {name: HT, method: ht}
  - {name: ratio, method: ratio, auxiliary: tax1}
