f <- function(sample, population) {
  pdf(tempfile())
  plot(sample$x, sample$y)
  saveRDS(sample, "last_sample.rds")
  data.frame(domain = levels(sample$domain), total = mean(sample$y) + length(dev.list()))
}
