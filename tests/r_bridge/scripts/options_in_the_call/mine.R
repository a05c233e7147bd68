f <- function(sample, population) {
  before <- coef(lm(y ~ domain, sample))
  options(contrasts = c("contr.helmert", "contr.poly"), inflation = getOption("inflation", 1) + 1)
  data.frame(domain = levels(sample$domain), total = getOption("inflation") * before)
}

g <- function(sample, population) data.frame(domain = levels(sample$domain), total = coef(lm(y ~ domain, sample)))
