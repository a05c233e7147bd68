f <- function(sample, population) {
  had_mass <- exists("rlm")
  library(MASS)
  fit <- rlm(y ~ x, sample, maxit = 100)
  data.frame(domain = levels(sample$domain), total = tapply(predict(fit, population), population$domain, sum) + had_mass)
}

g <- function(sample, population) data.frame(domain = levels(sample$domain), total = mean(sample$y) + exists("rlm"))
