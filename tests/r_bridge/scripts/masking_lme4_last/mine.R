library(nlme)
suppressMessages(library(lme4))

f <- function(sample, population) {
  fits <- lmList(y ~ x | domain, sample)
  data.frame(domain = levels(sample$domain), total = coef(fits)[, 2] + 100 * isS4(fits))
}
