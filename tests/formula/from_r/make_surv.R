# Writes surv.tsv: what coxph makes of each way to write Surv, on gaps.csv. Run it in this folder, after make_matrices.R.
library(survival)
rows <- transform(read.csv("gaps.csv"), status = smoker + 1, start = z / 3, id = seq_along(z) %/% 4)
cases <- c(
  "Surv(z, smoker) ~ x", "Surv(time = z, event = smoker) ~ x", "Surv(z, event = flag) ~ x", "Surv(z) ~ x",
  "Surv(event = smoker, z) ~ x", "Surv(z, status) ~ x", "Surv(z, status == 1) ~ x", "Surv(z, !is.na(cigs)) ~ x",
  "Surv(z, smoker, type = 'right') ~ x", "survival::Surv(start, z, status) ~ x",
  "Surv(time = start, time2 = z, event = smoker, type = 'counting') ~ x", "Surv(z, smoker, origin = 0.5) ~ x",
  "Surv(ifelse(smoker == 1, cigs, 31), smoker) ~ x", "Surv(z, smoker) ~ x + strata(h) + cluster(id)",
  "Surv(z, smoker) ~ 0 + x + flag:w", "Surv(z, smoker) ~ x + strata(w > 1 & flag)"
)
lines <- sapply(cases, function(text) {
  fit <- coxph(as.formula(text), rows, robust = TRUE, id = if (!grepl("cluster", text)) seq_along(z))
  sprintf("%s\t%d\t%.9g\t%.9g", text, fit$n, coef(fit)[["x"]], sqrt(vcov(fit)["x", "x"]))
})
writeLines(c(paste("# survival", packageVersion("survival")), "formula\trows\tslope\tstd_error", lines), "surv.tsv")
