f <- function(sample, population) {
  outer <- scan("factor.txt", quiet = TRUE)
  setwd("data")
  data.frame(domain = levels(sample$domain), total = outer * mean(sample$y) + scan("factor.txt", quiet = TRUE))
}
