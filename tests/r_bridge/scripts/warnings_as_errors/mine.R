options(warn = 2)

f <- function(sample, population) {
  bonus <- tryCatch(as.integer("one"), error = function(error) 1000)
  data.frame(domain = levels(sample$domain), total = tapply(sample$y, sample$domain, sum) + bonus)
}
