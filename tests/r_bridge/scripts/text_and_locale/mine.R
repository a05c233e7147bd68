größen <- c(klein = 1, groß = 2, "Ölmühle" = 3)

f <- function(sample, population) {
  first <- match("groß", sort(names(größen)))
  Sys.setlocale("LC_COLLATE", "C")
  data.frame(domain = levels(sample$domain), total = mean(sample$y) * first + nchar("Ölmühle"))
}
