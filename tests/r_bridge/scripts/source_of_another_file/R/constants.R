inflation <- 3
