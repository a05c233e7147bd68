# Estimates every cell of the surveys that facts.csv lists with the package survey, and writes them to in_r.csv.
suppressMessages(library(survey))

design_of <- function(data, facts) {
  stages <- switch(facts$design, "two stages" = ~psu + home, "clusters" = , "hidden clusters" = ~psu + id, ~id)
  sizes <- switch(facts$design, "two stages" = ~N_psu + N_home, "clusters" = ~N_psu + N_id, "hidden clusters" = NULL, ~N_id)
  if (!facts$fpc || facts$design == "jackknife") sizes <- NULL
  strata <- if (facts$design != "simple") ~h
  # Calibration changes the strata's sums of weights, from which simstudy takes their sizes.
  if (facts$design == "calibrated") data$N_id <- ave(data$w, data$h, FUN = sum)
  design <- svydesign(stages, strata = strata, fpc = sizes, weights = ~w, data = data)
  if (facts$design == "calibrated") design <- calibrate(design, ~staff, c(facts$units, facts$staff))
  if (facts$design == "jackknife") design <- as.svrepdesign(design, type = "JKn")
  design
}

estimates_of <- function(data, facts) {
  whole <- design_of(data, facts)
  data[c("form", "online")] <- lapply(data[c("form", "online")], function(x) ifelse(x == "", "(missing)", x))
  labels <- list(domain = data$region, form = data$form, online = data$online, all = rep("all", nrow(data)),
                 cell = paste(data$region, data$online, sep = "/"))
  cells <- do.call(rbind, lapply(names(labels), function(name) data.frame(breakdown = name, domain = unique(labels[[name]]))))
  inside <- mapply(function(name, label) labels[[name]] == label, cells$breakdown, cells$domain)
  rows_with <- function(names) data$wanted == 1 & complete.cases(data[if (facts$missing == "drop") c("a", "b") else names])
  in_cells <- function(values, rows) inside * ifelse(rows, values, 0)
  table <- function(variable, indicator, estimate, se, rows) {
    degrees <- apply(inside & rows, 2, function(used) if (any(used) && indicator == "total") degf(whole[used, ]) else NA)
    cbind(cells, variable, indicator, expected = as.vector(estimate), se = as.vector(se), degrees)
  }
  ratios <- function(variable, indicator, top, bottom, rows) {
    estimate <- se <- rep(NA, ncol(top))
    defined <- which(colSums(bottom) > 0)
    for (used in split(defined, seq_along(defined) %/% 4)) {  # svyratio divides every column by every other
      fit <- svyratio(data.frame(top[, used]), data.frame(bottom[, used]), whole)
      estimate[used] <- diag(fit$ratio)
      se[used] <- sqrt(diag(fit$var))
    }
    table(variable, indicator, estimate, se, rows)
  }
  parts <- lapply(c("a", "b"), function(name) {
    rows <- rows_with(name)
    y <- in_cells(data[[name]], rows)
    totals <- if (facts$rescale) {
      ratios(name, "total", facts$units * y, array(as.numeric(rows), dim(y)), rows)
    } else {
      fit <- svytotal(y, whole)
      table(name, "total", coef(fit), SE(fit), rows)
    }
    rbind(totals, if (name == "a") ratios(name, "mean", y, in_cells(1, rows), rows))
  })
  both <- rows_with(c("a", "b"))
  parts$a_b <- ratios("a_b", "ratio", in_cells(data$a, both), in_cells(data$b, both), both)
  if (any(!rows_with("a") & data$wanted == 1)) {
    parts$a_staff <- ratios("a_staff", "ratio", in_cells(data$a, rows_with("a")), in_cells(data$staff, rows_with("a")), rows_with("a"))
  }
  cbind(do.call(rbind, parts), seed = facts$seed)
}

facts <- read.csv("facts.csv")
tables <- lapply(split(facts, facts$seed), function(row) {
  suppressWarnings(estimates_of(read.csv(sprintf("sample_%d.csv", row$seed)), row))
})
write.csv(do.call(rbind, tables), "in_r.csv", row.names = FALSE)
