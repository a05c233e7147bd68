T <- 100
c <- 3
sum <- function(...) base::sum(...) + 1
file <- "results.csv"
serialize <- names <- tryCatch <- function(...) stop("not R's own")

f <- function(sample, population) data.frame(domain = levels(sample$domain), total = T * c + sum(sample$y))
