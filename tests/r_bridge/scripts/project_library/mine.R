library(ourtools)

f <- function(sample, population) data.frame(domain = levels(sample$domain), total = midrange(sample$y))
