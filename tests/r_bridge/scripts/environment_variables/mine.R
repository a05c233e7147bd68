f <- function(sample, population) {
  calls <- as.numeric(Sys.getenv("CALLS", "0")) + 1
  Sys.setenv(CALLS = calls)
  data.frame(domain = levels(sample$domain), total = as.numeric(Sys.getenv("INFLATION")) * mean(sample$y) + calls)
}
