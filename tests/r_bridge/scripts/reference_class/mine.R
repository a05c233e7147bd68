Tally <- setRefClass("Tally", fields = list(sum = "numeric"), methods = list(add = function(y) sum <<- sum + y))
tally <- Tally$new(sum = 0)

f <- function(sample, population) {
  tally$add(mean(sample$y))
  data.frame(domain = levels(sample$domain), total = tally$sum)
}
