model <- y ~ x
fit_model <- function(data) lm(model, data = data)

f <- function(sample, population) {
  fit <- update(lm(y ~ 1, data = sample), model)
  mixed <- nlme::lme(y ~ x, sample, ~ 1 | domain)
  total <- tapply(predict(fit, population) + predict(mixed, population), population$domain, sum)
  data.frame(domain = names(total), total = total + coef(fit_model(sample))[[1]])
}
