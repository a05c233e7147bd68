rm(list = ls(all = TRUE))
B <- 5
counter <- 0

boot_mean <- function() mean(base::sample(smp$y, replace = TRUE))

f <- function(sample, population) {
  smp <<- sample
  counter <<- counter + 1
  if (!exists("first_mean")) first_mean <<- mean(sample$y)
  means <- replicate(get("B", globalenv()), boot_mean())
  data.frame(domain = levels(sample$domain), total = mean(means) + counter + first_mean)
}
