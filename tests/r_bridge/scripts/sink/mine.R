sink("log.txt")

f <- function(sample, population) {
  sink(tempfile())
  print(summary(sample))
  text <- capture.output(print(mean(sample$y)))
  data.frame(domain = levels(sample$domain), total = mean(sample$y) + nchar(text) + sink.number())
}
