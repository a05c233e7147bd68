options(inflation = 2)
library(splines)
source("startup.R")
