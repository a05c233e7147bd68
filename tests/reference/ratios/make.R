# Writes a synthetic population, a stratified sample, and what R's survey gives for its ratios and cells.
library(survey)
set.seed(1)
population <- data.frame(id = 1:300, area = paste0("a", 1:3), kind = sample(c("k1", "k2"), 300, TRUE), x = round(rlnorm(300), 3))
population$size <- 1 + (population$x > 1.5)
rows <- sort(unlist(lapply(split(population$id, population$size), sample, 15)))
units <- population[rows, ]
units$y <- round(units$x * rlnorm(30, 1, 0.3), 3)
units$z <- round(units$y * runif(30, 0.2, 0.5), 3)
units$count <- as.vector(table(population$size)[units$size])
units$w <- units$count / 15
plain <- svydesign(~1, strata = ~size, fpc = ~count, weights = ~w, data = units)
jackknife <- as.svrepdesign(svydesign(~1, strata = ~size, weights = ~w, data = units), "JKn", mse = FALSE, compress = FALSE)
totals <- colSums(model.matrix(~ 0 + kind + kind:x, population))

expected <- NULL
for (replicates in c(FALSE, TRUE)) for (estimator in c("HT", "GREG")) {
  design <- if (replicates) jackknife else plain
  if (estimator == "GREG") design <- calibrate(design, ~ 0 + kind + kind:x, totals, compress = FALSE)
  add <- function(variable, breakdown, domain, found) {
    row <- data.frame(replicates, estimator, variable, breakdown, domain, value = coef(found), variance = SE(found)^2)
    expected <<- rbind(expected, setNames(row, c(names(row)[1:5], "value", "variance")))
  }
  add("share", "all", "all", svyratio(~z, ~y, design))
  for (kind in c("k1", "k2")) {
    add("share", "kind", kind, svyratio(~z, ~y, design[units$kind == kind, ]))
    add("z", "kind", kind, svytotal(~z, design[units$kind == kind, ]))
  }
  if (estimator == "HT") for (area in c("a1", "a2", "a3")) {
    add("share", "domain", area, svyratio(~z, ~y, design[units$area == area, ]))
  }
}
weights <- unclass(weights(jackknife, "analysis"))
colnames(weights) <- paste0("rep", seq_len(ncol(weights)))
write.csv(population, "population.csv", row.names = FALSE)
write.csv(cbind(units[c("id", "y", "z", "w")], weights), "sample.csv", row.names = FALSE)
write.csv(expected, "expected.csv", row.names = FALSE)
