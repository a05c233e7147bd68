# Writes functions.csv: R's own model matrix for each term. Run it in this folder.
library(splines)
data <- data.frame(
  a = c(0.15, 2.675, 0.35, 12.5, 7.25, 1.005, 250, 3.5, 45, 0.45),
  b = c(4, 2, 9, 3, 7, 5, 2, 8, 6, 10),
  c = c(-1.25, 5, 0, 20, -3.45, 6, 1, 2.5, -7, 11),
  g = c(10, 30, 20, 10, 20, 30, 10, 30, 20, 10)
)
terms <- c(
  "a", "b", "c", "g",
  "pmax(a, b, c)", "pmin(a, b, c, 3)", "pmax(a, 1, b) + c", "pmax(log(c), 1, na.rm=TRUE)",
  "I(a - min(a, 0))", "I(a / max(a, b, 300))", "I(a / sum(a, b))", "I(a / sum(a, 0, na.rm=T))", "I(a - max(c(b, 99)))",
  "I(a - mean(a, 0.2))", "I(a - mean(a, trim=0.5))", "I(a - mean(sqrt(c), na.rm=TRUE))", "I(a - median(a, TRUE))",
  "I(a / sd(a))", "I(a / var(b))", "I(a - quantile(a, probs=0.33))", "I(a - quantile(a, 0.33, FALSE))",
  sprintf("I(a - quantile(a, 0.25, type=%d))", 1:9),
  "log(a, b) + b", "log(a, base=10)", "log1p(a)", "log2(a)", "log10(a)", "sqrt(a)", "abs(c)", "floor(c)", "ceiling(c)",
  "exp(a > 1)", "log1p(a > 1 & b > 3)",
  "round(a)", "round(a, 1)", "round(a, digits=2)", "round(c, 1)", "round(a, -1)", "round(a / 7, 20)", "round(a, 0.6)",
  "ifelse(a > 1, b, c)", "ifelse(no=b, yes=c, test=a > 1)", "as.integer(c)", "as.numeric(is.na(sqrt(c)))",
  "as.numeric(factor(g))", "as.integer(as.factor(a > 1))", "as.numeric(factor(g, c(30, 10, 20)))",
  "as.numeric(as.character(g))", "factor(g, c(30, 10, 20))", "factor(g, levels=c(20, 30, 10))",
  "as.numeric(!(a > 1) & (b > 3))", "as.numeric(c > 2 & (a > 1) | (b > 6))", "as.numeric((a > 1) | (b > 6) & (c > 0))",
  "as.numeric((a > 1) & (b > 3) == FALSE)", "as.numeric(!g %in% c(10, 20))", "I(-b^2 + 2^-b)",
  "scale(a)", "scale(a, FALSE)", "scale(a, 1, 2)", "poly(b, 2)", "poly(b, degree=2, raw=TRUE)",
  "bs(b, df=5)", "bs(b, knots=c(7, 4))", "bs(b, knots=c(1, 2) + c(3, 5), degree=2)"
)
rows <- lapply(terms, function(term) {
  frame <- suppressWarnings(model.frame(reformulate(term), data, na.action = na.fail))
  data.frame(term = term, values = paste(sprintf("%.15g", model.matrix(terms(frame), frame)[, -1]), collapse = " "))
})
write.csv(do.call(rbind, rows), "functions.csv", row.names = FALSE)
