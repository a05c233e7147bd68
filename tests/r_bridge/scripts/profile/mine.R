f <- function(sample, population) {
  place <- match("package:splines", search())
  data.frame(domain = levels(sample$domain), total = getOption("inflation") * from_profile(sample$y) + place)
}
