fit_means <- function(sample) inflation * tapply(sample$y, sample$domain, mean)
