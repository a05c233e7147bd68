typed <- readLines(file("stdin"))

f <- function(sample, population) {
  lines <- c(typed, readLines("stdin"), readline("Go on? "))
  data.frame(domain = levels(sample$domain), total = mean(sample$y) + length(lines))
}
