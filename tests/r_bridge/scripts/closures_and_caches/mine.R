make_counter <- function(step, unused) {
  count <- 0
  function() count <<- count + step
}
tools <- list(next_number = make_counter(2))
cache <- new.env()

f <- function(sample, population) {
  if (is.null(cache$means)) cache$means <- tapply(sample$y, sample$domain, mean)
  data.frame(domain = levels(sample$domain), total = cache$means + tools$next_number())
}
