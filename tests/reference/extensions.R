# Independent fits for the estimators in extensions.yaml. Writes extensions.csv.
suppressPackageStartupMessages({
  library(lme4); library(glmmTMB); library(metafor); library(survey); library(ranger)
})

population <- read.csv("retail/population.csv", colClasses = c(ind = "character"))
population$ind <- factor(population$ind)
population$sc <- factor(population$sc)
sample <- merge(read.csv("retail/sample.csv")[c("id", "weight")], population)
rest <- population[!population$id %in% sample$id, ]
sizes <- as.vector(table(population$ind))

rows <- list()
record <- function(estimator, quantity, name, values, relative, source, domain = levels(population$ind)) {
  rows[[length(rows) + 1]] <<- data.frame(
    estimator, quantity, domain, name, expected = signif(as.vector(values), 10),
    tolerance = signif(relative * abs(as.vector(values)) + 1e-9, 2), source
  )
}
totals <- function(estimator, predictions, relative, source) {
  values <- tapply(sample$t2020, sample$ind, sum) + tapply(predictions, rest$ind, sum)
  record(estimator, "estimate", "total", values, relative, source)
}
parameter <- function(estimator, name, value, source) record(estimator, "parameter", name, value, 2e-3, source, "")
tight <- lmerControl(optimizer = "bobyqa")

# Two parts
positive <- sample[sample$t2020 > 0, ]
size <- lmer(log(t2020) ~ log(t2018 + 1) * wp + sc + (1 | ind), positive, control = tight)
zero <- glmmTMB(I(t2020 > 0) ~ log(t2018 + 1) + log(wp) + (1 | ind), sample, family = binomial)
s2u <- VarCorr(size)$ind[1]
s2e <- sigma(size)^2
left <- s2u * s2e / (s2e + as.vector(table(positive$ind)) * s2u)
totals("two-part", predict(zero, rest, type = "response") * exp(predict(size, rest) + (s2e + left[rest$ind]) / 2),
       1e-4, "lme4, glmmTMB")
parameter("two-part", "sigma2_u", s2u, "lme4")
parameter("two-part", "logit_beta[log(wp)]", fixef(zero)$cond[["log(wp)"]], "glmmTMB")

# Gamma
gamma <- glmmTMB(I(t2020 + 1) ~ log(t2018 + 1) * wp + sc + (1 | ind), sample, family = Gamma("log"))
totals("gamma", predict(gamma, rest, type = "response") - 1, 1e-4, "glmmTMB")
parameter("gamma", "sigma2_u", VarCorr(gamma)$cond$ind[1], "glmmTMB")
parameter("gamma", "shape", 1 / sigma(gamma)^2, "glmmTMB")

# Fay-Herriot. metafor's standard error of a BLUP is the root of g1 + g2; g3 is added by its formula.
sample$stratum <- interaction(sample$ind, sample$sc, drop = TRUE)
sample$stratum_size <- round(ave(sample$weight, sample$stratum, FUN = sum))
direct <- svyby(~t2020, ~ind, svydesign(~1, strata = ~stratum, fpc = ~stratum_size, data = sample), svymean)
for (case in list(c("Fay-Herriot", "t2018"), c("Fay-Herriot on size", "wp"))) {
  x <- as.vector(tapply(population[[case[2]]], population$ind, mean))
  area <- rma(direct$t2020, direct$se^2, mods = ~x, method = "REML", control = list(threshold = 1e-10, maxiter = 1000))
  total_variance <- area$tau2 + direct$se^2
  g3 <- direct$se^4 / total_variance^3 * 2 / sum(total_variance^-2)
  record(case[1], "estimate", "total", sizes * blup(area)$pred, 1e-5, "metafor, survey")
  record(case[1], "mse", "total", sizes^2 * (blup(area)$se^2 + 2 * g3), 1e-4, "metafor, formula")
}

# Forest. Fully grown trees mean the same in ranger and scikit-learn.
# Two forests differ by chance, so this is a check of the method and not of digits.
effects <- rep(0, nlevels(sample$ind))
for (round in 1:2) {
  sample$adjusted <- sample$t2020 - effects[sample$ind]
  forest <- ranger(adjusted ~ t2018 + wp, sample, num.trees = 2000, mtry = 2, min.node.size = 1, seed = 1)
  mixed <- suppressMessages(lmer(I(t2020 - forest$predictions) ~ 1 + (1 | ind), sample, control = tight))
  effects <- ranef(mixed)$ind[, 1]
}
totals("forest", predict(forest, rest)$predictions + predict(mixed, rest), 0.1, "ranger, lme4")

# Smearing, by the full double sum
smear <- function(fit, inverse, k_sample = 1, k_rest = 1) {
  scaled <- residuals(fit) / k_sample
  mapply(function(mean, k) mean(inverse(mean + k * scaled)), predict(fit, rest), k_rest)
}
logs <- lmer(log(t2020 + 1) ~ log(t2018 + 1) * wp + sc + (1 | ind), sample, control = tight)
totals("smeared log", smear(logs, function(t) exp(t) - 1), 1e-5, "lme4")

k <- tapply(residuals(lm(t2020^(1 / 3) ~ sc + I(wp^0.125), sample)), sample[c("ind", "sc")], sd)
sample$k <- k[cbind(sample$ind, sample$sc)]
roots <- lmer(t2020^(1 / 3) ~ sc + I(wp^0.125) + (1 | ind), sample, weights = 1 / k^2, control = tight)
totals("smeared cube root", smear(roots, function(t) t^3, sample$k, k[cbind(rest$ind, rest$sc)]), 1e-5, "lme4")

powers <- lmer(((t2020 + 1)^0.3 - 1) / 0.3 ~ log(t2018 + 1) * wp + sc + (1 | ind), sample, control = tight)
totals("smeared Box-Cox", smear(powers, function(t) pmax(1 + 0.3 * t, 0)^(1 / 0.3) - 1), 1e-4, "lme4")

write.csv(do.call(rbind, rows), "extensions.csv", row.names = FALSE)
