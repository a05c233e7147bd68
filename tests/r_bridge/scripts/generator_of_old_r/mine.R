suppressWarnings(RNGversion("3.5.0"))
RNGkind(normal.kind = "Box-Muller")
set.seed(2020)
fixed_effects <- rnorm(3)

f <- function(sample, population) {
  data.frame(domain = levels(sample$domain), total = base::sample(sample$y, 8) + rnorm(8) + sum(fixed_effects))
}

g <- function(sample, population) {
  first <- runif(8)
  RNGkind("Wichmann-Hill")
  data.frame(domain = levels(sample$domain), total = first)
}
