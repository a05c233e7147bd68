options(contrasts = c("contr.sum", "contr.poly"), stringsAsFactors = FALSE, OutDec = ",", digits = 3)

f <- function(sample, population) {
  data.frame(domain = levels(sample$domain), total = coef(lm(y ~ domain, sample)))
}
