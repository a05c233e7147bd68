source("R/constants.R")
for (file in list.files("R", pattern = "^fit.*\\.R$", full.names = TRUE)) source(file)

f <- function(sample, population) data.frame(domain = levels(sample$domain), total = fit_means(sample))
