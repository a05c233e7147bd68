# tapply, which is not in this file, must find both methods.
mean.capped <- function(x, ...) mean(pmin(unclass(x), 40))
`[.capped` <- function(x, i) structure(unclass(x)[i], class = "capped")

f <- function(sample, population) {
  y <- structure(sample$y, class = "capped")
  data.frame(domain = levels(sample$domain), total = tapply(y, sample$domain, mean))
}
