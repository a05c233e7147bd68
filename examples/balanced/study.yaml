# Neyman sampling against a balanced design, for the built-up area of the seven regions of Switzerland.
# It needs R's `sampling` package, from which the first command takes the data:
#   Rscript examples/balanced/population.R
#   simstudy run examples/balanced/study.yaml
name: balanced
replicates: 300
population:
  file: swiss.csv
  id: id
  domain: region
  response: built_up
  derive:
    size_class: (inhabitants >= 1000) + (inhabitants >= 4000) + (inhabitants >= 20000)
design: {size: 300}
scenarios:
  - name: Neyman
    design: {size: 300, strata: [region, size_class], allocation: neyman, variable: inhabitants}
  - name: Balanced
    design: {size: 300, file: cube.R, function: balanced, columns: [inhabitants, area]}
estimators:
  - {name: HT, method: ht}
  - {name: GREG, method: greg, model: inhabitants + area}
