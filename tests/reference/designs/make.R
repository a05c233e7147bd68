# Declares the synthetic sample of ../clusters in every way that `estimate` accepts, and writes what R's survey gives.
suppressMessages(library(survey))
set.seed(2)
population <- read.csv("../clusters/population.csv")
s <- read.csv("../clusters/sample.csv")[c("id", "town", "region", "ind", "x", "y", "w")]
towns <- unique(s$town)
# The subpopulation misses three sampled towns altogether, and a quarter of the other units.
population$inside <- as.integer(!population$town %in% towns[c(1, 2, 8)] & population$id %% 4 > 0)
s$inside <- population$inside[s$id]
s$pair <- (match(s$town, towns) + 1) %/% 2
totals <- c(nrow(population), sum(population$x))

plain <- svydesign(~town, strata = ~region, weights = ~w, data = s)
paired <- svydesign(~town, strata = ~pair, weights = ~w, data = s)
s$calibrated <- signif(weights(calibrate(plain, ~x, totals)), 10)
signs <- 2 * hadamard(15) - 1
row <- match(s$town, towns) + 1
differences <- 1 + (signs[row, ] - signs[row + 1, ]) / 2^1.5
jkn_of_pairs <- as.svrepdesign(paired, "JKn")
replicated <- list(
  jk1 = as.svrepdesign(svydesign(~town, weights = ~w, data = s), "JK1"),
  jkn = as.svrepdesign(plain, "JKn"),
  jk2 = svrepdesign(data = s, weights = ~w, repweights = weights(jkn_of_pairs, "analysis")[, c(TRUE, FALSE)], type = "other", scale = 1, rscales = 1),
  brr = as.svrepdesign(paired, "BRR"),
  fay = as.svrepdesign(paired, "Fay", fay.rho = 0.3),
  boot = as.svrepdesign(plain, "subbootstrap", replicates = 30),
  sdr = svrepdesign(data = s, weights = ~w, repweights = s$w * differences, type = "other", scale = 4 / 16, rscales = 1)
)
for (name in names(replicated)) {
  replicated[[paste0("cal", name)]] <- calibrate(replicated[[name]], ~x, totals, compress = FALSE)
}
for (name in names(replicated)) {
  columns <- weights(replicated[[name]], "analysis")
  s[paste0(name, "_", seq_len(ncol(columns)))] <- signif(columns, 10)
}

linearised <- function(strata, clusters, calibrated) {
  d <- s
  d$weight <- if (calibrated) d$calibrated else d$w
  d$stratum <- if (strata) d$region else 1
  d$stratum_size <- ave(d$weight, d$stratum, FUN = sum)
  d$towns <- if (strata) c(20, 28)[d$region] else 48
  d$units <- tabulate(population$town)[d$town]
  design <- switch(clusters,
    none = svydesign(~1, strata = ~stratum, weights = ~weight, fpc = ~stratum_size, data = d),
    hidden = svydesign(~town, strata = ~stratum, weights = ~weight, data = d),
    shown = svydesign(~ town + id, strata = ~stratum, weights = ~weight, fpc = ~ towns + units, data = d)
  )
  # Calibrating again changes no weight, and tells survey what they were calibrated on.
  if (calibrated) calibrate(design, ~x, totals) else design
}

figures <- function(design, part) {
  inside <- if (part == "all") rep(TRUE, nrow(s)) else s$inside == 1
  register <- if (part == "both") population[population$inside == 1, ] else population
  x <- cbind(1, s$x)
  known <- rowsum(cbind(1, register$x), register$ind)
  residuals <- function(w) drop(s$y - x %*% solve(crossprod(x, w * x), crossprod(x, w * s$y)))
  greg <- function(w, data) {
    w <- w * inside
    drop(rowsum(w * residuals(w), s$ind) + known %*% solve(crossprod(x, w * x), crossprod(x, w * s$y)))
  }
  w <- weights(design, "sampling") * inside
  greg_variance <- if (inherits(design, "svyrep.design")) diag(vcov(withReplicates(design, greg))) else sapply(letters[1:4], function(d) {
    g <- (s$ind == d) + drop(x %*% solve(crossprod(x, w * x), known[d, ] - colSums((w * x)[s$ind == d, ])))
    vcov(svytotal(matrix(g * residuals(w) * inside), design))
  })
  by_domain <- function(statistic) svyby(~y, ~ind, design[inside, ], statistic)
  total <- by_domain(svytotal)
  data.frame(
    part = part, domain = letters[1:4], total = coef(total), greg = greg(w),
    total_variance = SE(total)^2, mean_variance = SE(by_domain(svymean))^2, greg_variance = greg_variance
  )
}

rows <- list()
for (part in c("all", "sample", "both")) for (calibrated in 0:1) {
  for (strata in 0:1) for (clusters in c("none", "hidden", "shown")) {
    found <- figures(linearised(strata, clusters, calibrated), part)
    rows[[length(rows) + 1]] <- cbind(replicates = "none", strata, clusters, calibrated, found)
  }
  for (name in c("jk1", "jkn", "jk2", "brr", "fay", "boot", "sdr")) {
    found <- figures(replicated[[paste0(if (calibrated) "cal", name)]], part)
    rows[[length(rows) + 1]] <- cbind(replicates = name, strata = 0, clusters = "none", calibrated, found)
  }
}
expected <- do.call(rbind, rows)
expected[-(1:6)] <- signif(expected[-(1:6)], 10)

gini <- function(w, y) {
  o <- order(y)
  1 - sum(w[o] * (2 * cumsum((w * y)[o]) - (w * y)[o])) / (sum(w) * sum(w * y))
}
shapes <- do.call(rbind, lapply(c("jkn", "fay", "boot"), function(name) do.call(rbind, lapply(letters[1:4], function(d) {
  design <- replicated[[name]][s$ind == d, ]
  median <- svyquantile(~y, design, 0.5, qrule = "school")$y
  spread <- withReplicates(design, function(w, data) gini(w, data$y))
  data.frame(replicates = name, domain = d, median = median[1], lower = median[2], upper = median[3], se = median[4], gini_se = SE(spread))
}))))

write.csv(population[c("id", "inside")], "inside.csv", row.names = FALSE)
write.csv(s, "sample.csv", row.names = FALSE)
write.csv(expected, "expected.csv", row.names = FALSE)
write.csv(shapes, "shapes.csv", row.names = FALSE)
