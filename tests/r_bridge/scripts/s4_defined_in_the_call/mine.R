f <- function(sample, population) {
  setClass("Fit", representation(means = "numeric"))
  setGeneric("doubled", function(object) standardGeneric("doubled"))
  setMethod("doubled", "Fit", function(object) 2 * object@means)
  fit <- new("Fit", means = as.vector(tapply(sample$y, sample$domain, mean)))
  data.frame(domain = levels(sample$domain), total = doubled(fit))
}
