inflation <- 4
