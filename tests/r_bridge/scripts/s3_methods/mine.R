shrunk_mean <- function(y) structure(list(coefficients = mean(y), shrinkage = 0.5), class = "shrunk")
coef.shrunk <- function(object, ...) object$shrinkage * object$coefficients

f <- function(sample, population) {
  fits <- lapply(split(sample$y, sample$domain), shrunk_mean)
  data.frame(domain = names(fits), total = sapply(fits, coef))
}
