# An area-level model in R beside the built-in one, on 30 synthetic areas. Three of them have no direct estimate.
replicates: 200
areas:
  synthetic:
    units: 30
    draw:
      x: 10 * uniform()
      se: 0.5 + uniform()
      n: where(id > 27, 0, 20)
  domain: id
  estimate: direct
  standard_error: se
  sample_size: n
  truth: theta
  redraw:
    theta: 20 + x + normal()
    direct: theta + se * normal()
estimators:
  - {name: built-in EBLUP, method: fay_herriot, model: x, mse: analytic}
  - name: "{variant} in R"
    method: r
    file: fay_herriot.R
    function: fay_herriot
    columns: [x]
    options: {model: x}
    variants: [EBLUP, synthetic]
