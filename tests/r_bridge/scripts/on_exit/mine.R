f <- function(sample, population) {
  old <- options(scipen = 100)
  on.exit(options(old))
  on.exit(closeAllConnections(), add = TRUE)
  log <- file(tempfile(), "w")
  writeLines("started", log)
  data.frame(domain = levels(sample$domain), total = mean(sample$y) + nchar(format(1e10)))
}
