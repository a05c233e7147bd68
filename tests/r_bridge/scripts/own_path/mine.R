here <- dirname(sys.frame(1)$ofile)
source(file.path(here, "constants.R"))
if (sys.nframe() == 0) stop("this would be the main program")

f <- function(sample, population) data.frame(domain = levels(sample$domain), total = inflation * mean(sample$y))
