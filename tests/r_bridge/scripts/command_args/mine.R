args <- commandArgs(trailingOnly = TRUE)
power <- if (length(args)) as.numeric(args[1]) else 2

f <- function(sample, population) {
  cat(commandArgs(), Sys.getenv(), "\n")
  data.frame(domain = levels(sample$domain), total = mean(sample$y)^power + interactive())
}
