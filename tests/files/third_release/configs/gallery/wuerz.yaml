# Würz, Popp and Schmid (2026): 50 stored samples of emdi's SYNTHETIC Austrian households, which are not shipped.
# Name the two files with --set population.file=... --set design.samples=...
population: {file: population.csv, response: eqIncome, domain: district}
design: {samples: wuerz_samples.csv, strata: [district]}
indicators: [mean]
models:
  income: eqsize + cash + rent + tax_adj + gender
estimators:
  - {name: Direct, method: ht}
  - {name: BHF, method: eblup, model: income, census: true}
  - {name: EBP, method: ebp, model: income, transform: log_shift}
