# Writes a synthetic population, a two-stage sample of it, and the variances that R's survey package gives.
suppressMessages(library(survey))
set.seed(1)
sizes <- sample(6:20, 48, replace = TRUE)
town <- rep(seq_along(sizes), sizes)
population <- data.frame(id = seq_along(town), town = town, region = 1 + (town > 20), ind = sample(letters[1:4], length(town), TRUE))
population$x <- round(rlnorm(length(town), rnorm(48, 0, 0.4)[town], 0.5), 3)
y <- round(3 * population$x + rnorm(48)[town] + rnorm(length(town)) + 10, 3)
towns <- c(sample(1:20, 5), sample(21:48, 7))
s <- cbind(population, y)[unlist(lapply(towns, function(t) sample(which(town == t), 6))), ]
s$towns <- c(20, 28)[s$region]
s$units <- sizes[s$town]
s$w <- s$towns / c(5, 7)[s$region] * s$units / 6

two_stage <- svydesign(~ town + id, strata = ~region, fpc = ~ towns + units, data = s)
with_replacement <- svydesign(~town, strata = ~region, weights = ~w, data = s)
s$calibrated <- weights(calibrate(with_replacement, ~x, c(nrow(population), sum(population$x))))
# Calibrating again changes no weight, and tells survey what they were calibrated on.
calibrated <- calibrate(svydesign(~town, strata = ~region, weights = ~calibrated, data = s), ~x, c(nrow(population), sum(population$x)))
jackknife <- as.svrepdesign(svydesign(~town, weights = ~w, data = s), "JK1")
stratified <- as.svrepdesign(with_replacement, "JKn", mse = TRUE)
bootstrap <- as.svrepdesign(with_replacement, "subbootstrap", replicates = 10)
for (name in c("jackknife", "stratified", "bootstrap")) {
  columns <- weights(get(name), "analysis")
  s[paste0(name, seq_len(ncol(columns)))] <- signif(columns, 12)
}
fay <- svrepdesign(data = s, weights = ~w, repweights = "bootstrap[0-9]+", type = "Fay", rho = 0.3)

greg <- function(w, data) {
  x <- cbind(1, data$x)
  b <- solve(crossprod(x, w * x), crossprod(x, w * data$y))
  drop(rowsum(w * (data$y - x %*% b), data$ind) + rowsum(cbind(1, population$x), population$ind) %*% b)
}
greg_variance <- function(design) {
  if (inherits(design, "svyrep.design")) return(diag(vcov(withReplicates(design, greg))))
  w <- weights(design)
  x <- cbind(1, s$x)
  e <- drop(s$y - x %*% solve(crossprod(x, w * x), crossprod(x, w * s$y)))
  sapply(letters[1:4], function(d) {
    shortfall <- colSums(cbind(1, population$x)[population$ind == d, ]) - colSums((w * x)[s$ind == d, ])
    g <- (s$ind == d) + drop(x %*% solve(crossprod(x, w * x), shortfall))
    vcov(svytotal(matrix(g * e), design))
  })
}
rows <- lapply(c("two_stage", "with_replacement", "calibrated", "jackknife", "stratified", "bootstrap", "fay"), function(name) {
  design <- get(name)
  variance <- function(statistic) SE(svyby(~y, ~ind, design, statistic))^2
  data.frame(design = name, domain = letters[1:4], total = variance(svytotal), mean = variance(svymean), greg = greg_variance(design))
})
write.csv(population, "population.csv", row.names = FALSE)
write.csv(s[setdiff(names(s), c("towns", "units"))], "sample.csv", row.names = FALSE)
write.csv(do.call(rbind, rows), "expected.csv", row.names = FALSE)
