# Rscript baselines.R lme|poverty|rlm|lmer|nested sample.csv
# Prints the median seconds of one fit, then a number by which to tell that both sides fitted the same thing.
arguments <- commandArgs(trailingOnly = TRUE)
sample <- read.csv(arguments[2], colClasses = c(ind = "factor", sc = "factor"))

baseline <- switch(arguments[1],
  lme = list(
    fit = function() nlme::lme(log(t2020 + 1) ~ log(t2018 + 1) * wp + sc, random = ~ 1 | ind, data = sample),
    check = function(fit) fit$sigma^2, times = 15
  ),
  poverty = list(
    fit = function() nlme::lme(log(y) ~ x1 + x2, random = ~ 1 | ind, data = sample),
    check = function(fit) fit$sigma^2, times = 15
  ),
  rlm = list(
    fit = function() MASS::rlm(t2020 ~ t2018 * wp + sc, data = sample, acc = 1e-6, maxit = 500),
    check = function(fit) fit$s, times = 15
  ),
  nested = list(
    fit = function() suppressWarnings(suppressMessages(lme4::lmer(t2020 ~ t2018 * wp + sc + (1 | ind / sc), data = sample))),
    check = function(fit) sigma(fit)^2, times = 7
  ),
  lmer = list(
    fit = function() suppressWarnings(suppressMessages(lme4::lmer(t2020 ~ sc + wp + (sc + wp | ind), data = sample))),
    check = function(fit) lme4::REMLcrit(fit), times = 1
  )
)

invisible(if (baseline$times > 1) baseline$fit() else loadNamespace("lme4"))
seconds <- numeric(baseline$times)
for (i in seq_along(seconds)) {
  started <- Sys.time()
  fit <- baseline$fit()
  seconds[i] <- as.numeric(Sys.time() - started, units = "secs")
}
cat(sprintf("%.6f %.6f\n", median(seconds), baseline$check(fit)))
