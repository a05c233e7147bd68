from_profile <- function(y) max(y)
