# Makes weibull.csv with R's survival package. Run it in this folder. The last row of a case is log(scale).
library(survival)
flc <- transform(subset(transform(flchain, unit = seq_along(age) %% 300), futime > 0), w = 1 + (sample.yr %% 5) / 2)
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
plain <- Surv(futime, death) ~ age + sex + kappa
fits <- list(
  plain = survreg(plain, flc, robust = TRUE, control = tight),
  offset = survreg(Surv(dtime, death) ~ age + hormon + offset(log1p(nodes)), rotterdam, robust = TRUE, control = tight),
  no_intercept = survreg(Surv(dtime, death) ~ 0 + age + nodes, rotterdam, robust = TRUE, control = tight),
  # survreg 3.5-3 leaves weights out of its robust variance's residuals, and svysurvreg does not.
  weights = survey::svysurvreg(plain, survey::svydesign(~1, weights = ~w, data = flc), control = tight),
  design = survey::svysurvreg(plain, survey::svydesign(~unit, strata = ~I(unit %% 10), weights = ~w, data = flc),
                              control = tight)
)
rows <- lapply(names(fits), function(name) {
  fit <- fits[[name]]
  data.frame(case = name, estimate = c(fit$coefficients, log(fit$scale)), std_error = sqrt(diag(fit$var)))
})
write.csv(format(do.call(rbind, rows), digits = 12, trim = TRUE), "weibull.csv", row.names = FALSE, quote = FALSE)
