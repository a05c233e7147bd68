f <- function(sample, population) {
  was_attached <- exists("weight")
  attach(sample, warn.conflicts = FALSE)
  data.frame(domain = levels(domain), total = tapply(weight * y, domain, sum) + was_attached)
}
