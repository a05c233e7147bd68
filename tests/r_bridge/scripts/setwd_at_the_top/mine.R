setwd("data")

f <- function(sample, population) {
  data.frame(domain = levels(sample$domain), total = scan("factor.txt", quiet = TRUE) * mean(sample$y))
}
