# A balanced sample by the cube method (Deville and Tillé 2004). In each region, the weighted sample nearly reproduces
# the number of municipalities, their inhabitants and their area.
balanced <- function(population, size) {
  probability <- sampling::inclusionprobabilities(population$inhabitants^0.7, size)
  selected <- numeric(nrow(population))
  for (rows in split(seq_len(nrow(population)), population$domain)) {
    balancing <- cbind(probability, population$inhabitants, 1, population$area)[rows, ]
    selected[rows] <- sampling::samplecube(balancing, probability[rows], comment = FALSE, method = 2)
  }
  row <- which(selected > 0.5)
  data.frame(row = row, weight = 1 / probability[row])
}
