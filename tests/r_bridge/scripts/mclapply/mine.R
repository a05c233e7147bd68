library(parallel)
RNGkind("L'Ecuyer-CMRG")
cores <- if (.Platform$OS.type == "windows") 1 else 2

f <- function(sample, population) {
  means <- mclapply(split(sample$y, sample$domain), function(y) mean(base::sample(y, replace = TRUE)), mc.cores = cores)
  data.frame(domain = names(means), total = unlist(means))
}
