midrange <- function(y) mean(range(y))
