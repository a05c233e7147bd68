# Three estimators on R's own packages. Each gets the sample and the population, and returns a row for each domain.

# The GREG on survey, with one regression for all domains. Its variance is that of the residuals times the g-weights.
greg <- function(sample, population, model) {
  predictors <- reformulate(model)
  sample$stratum_size <- ave(sample$weight, sample$stratum, FUN = sum)
  design <- survey::svydesign(~1, strata = ~stratum, fpc = ~stratum_size, weights = ~weight, data = sample)
  x <- model.matrix(predictors, sample)
  residual <- drop(sample$y - x %*% coef(survey::svyglm(update(predictors, y ~ .), design)))
  inside <- model.matrix(~ 0 + domain, sample)
  gaps <- rowsum(model.matrix(predictors, population), population$domain) - crossprod(inside, sample$weight * x)
  g <- inside + x %*% solve(crossprod(x, sample$weight * x), t(gaps))
  data.frame(
    domain = levels(sample$domain),
    total = coef(survey::svytotal(g * sample$y, design)),
    mse = survey::SE(survey::svytotal(g * residual, design))^2
  )
}

# Sampled units count as observed, and the others are predicted.
with_predictions <- function(sample, population, predicted) {
  predicted[sample$row] <- sample$y
  data.frame(domain = levels(population$domain), total = tapply(predicted, population$domain, sum))
}

# The EBLUP of the nested error model (Battese, Harter and Fuller 1988), by lme4.
eblup <- function(sample, population, model) {
  fit <- lme4::lmer(reformulate(c(model, "(1 | domain)"), "y"), sample)
  with_predictions(sample, population, predict(fit, population, allow.new.levels = TRUE))
}

# A synthetic estimator from the weighted regression quantile of order tau, by quantreg.
quantile_synthetic <- function(sample, population, model, tau = 0.5) {
  fit <- quantreg::rq(reformulate(model, "y"), tau, sample, weights = weight)
  with_predictions(sample, population, predict(fit, population))
}
