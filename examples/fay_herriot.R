# The area-level model of Fay and Herriot (1979) in base R, fitted by REML.
# One call gives two estimators: the EBLUP with the MSE of Datta and Lahiri (2000), and its synthetic part.
fay_herriot <- function(sample, population, model) {
  formula <- reformulate(model)
  x_all <- model.matrix(formula, population)
  sampled <- match(sample$domain, population$domain)
  x <- x_all[sampled, , drop = FALSE]
  psi <- sample$se^2

  fit_at <- function(sigma2) {
    weights <- 1 / (sigma2 + psi)
    covariance <- solve(crossprod(x, weights * x))
    beta <- covariance %*% crossprod(x, weights * sample$y)
    list(weights = weights, covariance = covariance, beta = beta, residuals = drop(sample$y - x %*% beta))
  }
  reml_score <- function(sigma2) {
    fit <- fit_at(sigma2)
    trace <- sum(fit$weights) - sum(fit$covariance * crossprod(fit$weights * x))
    sum((fit$weights * fit$residuals)^2) - trace
  }
  sigma2 <- 0
  if (reml_score(0) > 0) {
    sigma2 <- uniroot(reml_score, c(0, var(sample$y)), extendInt = "downX", tol = 1e-12 * var(sample$y))$root
  }
  fit <- fit_at(sigma2)

  # An area without a direct estimate has no shrinkage, and gets the synthetic estimate.
  shrinkage <- effect <- g3 <- numeric(nrow(population))
  shrinkage[sampled] <- sigma2 * fit$weights
  effect[sampled] <- shrinkage[sampled] * fit$residuals
  g1 <- (1 - shrinkage) * sigma2
  g2 <- (1 - shrinkage)^2 * rowSums(x_all %*% fit$covariance * x_all)
  g3[sampled] <- psi^2 * fit$weights^3 * 2 / sum(fit$weights^2)
  synthetic <- drop(x_all %*% fit$beta)
  rbind(
    data.frame(variant = "EBLUP", domain = population$domain, mean = synthetic + effect, mse = g1 + g2 + 2 * g3),
    data.frame(variant = "synthetic", domain = population$domain, mean = synthetic, mse = NA)
  )
}
