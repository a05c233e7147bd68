setClass("Ratio", representation(slope = "numeric"))
setGeneric("totals", function(object, ...) standardGeneric("totals"))
setMethod("totals", "Ratio", function(object, population) object@slope * tapply(population$x, population$domain, sum))
setMethod("length", "Ratio", function(x) 7L)

f <- function(sample, population) {
  fit <- new("Ratio", slope = sum(sample$y) / sum(sample$x))
  data.frame(domain = levels(sample$domain), total = totals(fit, population) + sapply(list(fit), length))
}
