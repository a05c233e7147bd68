# Writes awkward.RData: a data frame as R users really have them, beside other objects.
library(haven)
firms <- data.frame(ind = rep(c("a", "b"), each = 3))
firms$big <- bit64::as.integer64(c("9007199254740993", "2", NA, "4", "5", "-6"))
firms$y <- labelled_spss(c(1, 2, 99, 4, -8, 6), c(refused = 99), na_values = 99, na_range = c(-9, -7))
firms$sex <- labelled(c(1, 2, 1, 2, 1, 1), c(male = 1, female = 2))
firms$scaled <- scale(1:6, center = TRUE, scale = FALSE)
firms$several <- I(list(1, "a", 1:3, NULL, sum, list()))
firms$wide <- matrix(1:12, 6)
firms$nested <- data.frame(a = 1:6)
firms$day <- as.Date("2020-01-01") + 0:5
firms$town <- iconv(rep("Järva", 6), "UTF-8", "latin1")
helper <- function(a) a + 1
model <- y ~ x
save(firms, helper, model, file = "awkward.RData", compress = "xz")
