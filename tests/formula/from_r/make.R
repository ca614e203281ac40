# Writes rows.csv and fits.json: made-up rows, and what R's glm makes of each formula. Run it in this folder.
library(splines)
set.seed(1)
n <- 160
rows <- data.frame(
  x = round(rnorm(n), 2), z = round(runif(n, 1, 9), 2), age = sample(18:90, n, TRUE), smoker = rbinom(n, 1, 0.4),
  g = sample(c("a", "b", "c (other)", "d)"), n, TRUE), k = sample(c(0, 1, 2, 10), n, TRUE),
  t = round(runif(n, 0.5, 3), 2), n = sample(4:12, n, TRUE)
)
rows$y <- round(rows$x + sin(rows$z) + 2 * (rows$age > 65 & rows$smoker == 1) + rnorm(n), 2)
rows$count <- rpois(n, rows$t * exp(0.4 * rows$x))
rows$s <- rbinom(n, rows$n, plogis(rows$x))
rows$f <- rows$n - rows$s
rows$status <- ifelse(runif(n) < plogis(rows$x), "Dead", "Alive")
write.csv(rows, "rows.csv", row.names = FALSE)
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)

cases <- list(
  gaussian = c(
    "y ~ I(age > 65 & smoker == 1)",
    "y ~ I(age < 30 | age >= 70 & smoker != 0)",
    "y ~ I((age < 30 | age >= 70) & smoker != 0)",
    "y ~ I(!age > 65 & !smoker) + I((smoker & k) == 1)",
    "y ~ I(g == 'a' | x > 1) + I(smoker == TRUE)",
    "y ~ x + I(x^2) + I(-z^2) + I((2 * z)^-1) + I(2^x^2 / 100)",
    "y ~ I(3 * age %% 7) + I(age %/% 10 * 2L)",
    "y ~ I(g %in% c('a', 'd)')) + I(!k %in% c(0, 10)) + I(z * age %in% 30:50)",
    "y ~ ifelse(x > 0 & z < 5, z, 0) + pmin(age, 60) + as.numeric(g == 'b')",
    "y ~ factor(k) + as.factor(g)",
    "y ~ relevel(factor(k), ref = 2)",
    "y ~ relevel(factor(k), ref = '2') * x",
    "y ~ relevel(g, 'c (other)')",
    "y ~ factor(k, levels = c(7, 10, 2, 1, 0))",
    "y ~ relevel(factor(smoker, levels = 0:1, labels = c('never', 'ever')), ref = 'ever')",
    "y ~ poly(z, 3, raw = TRUE) + poly(x, 2, raw = T)",
    "y ~ poly(z, 3) + scale(x, scale = FALSE)",
    "y ~ ns(z)",
    "y ~ ns(z, 2) + splines::ns(age, df = 5)",
    "y ~ ns(x, knots = c(-1, 0, 0.5)) + ns(z, knots = 4)",
    "y ~ ns(z, df = 4, Boundary.knots = c(2, 8))",
    "y ~ ns(log(z), 3) * smoker",
    "y ~ bs(z, df = 5) + bs(age, knots = c(40, 60), degree = 2)",
    "y ~ cut(age, c(0, 30, 65, Inf))",
    "y ~ cut(age, breaks = c(18, 30, 65, 90), include.lowest = TRUE)",
    "y ~ cut(age, c(18, 30, 65, 90), right = FALSE, include.lowest = TRUE)",
    "y ~ cut(age, c(30, 50, 70))",
    "y ~ cut(age, seq(0, 120, by = 15), right = FALSE)",
    "y ~ cut(x, c(-Inf, -0.5, 0.5, Inf), labels = c('low', 'mid', 'high'))",
    "y ~ cut(z, 4) + cut(age * 100, 3)",
    "y ~ cut(z, c(0, 5.001, 5.002, 7, 10))",
    "y ~ relevel(cut(age, c(0, 30, 65, 100)), ref = '(30,65]')",
    "y ~ I(sqrt(x) > 1) + z",
    "y ~ I(x > 0 & log(x) > -1) + z",
    "y - z ~ x",
    "y^2 ~ x",
    "y / t ~ x + offset(z)"
  ),
  poisson = c("count ~ x + offset(log(t))", "count ~ offset(log(t)) + offset(z / 10)"),
  binomial = c(
    "cbind(s, f) ~ x",
    "cbind(s, n - s) ~ x + factor(k)",
    "status ~ x",
    "relevel(status, 'Dead') ~ x",
    "status == 'Dead' ~ x",
    "I(status != 'Dead') ~ x",
    "(y > 0) ~ x",
    "y > 0 & count >= 1 ~ x",
    "g %in% c('a', 'b') ~ x"
  )
)

numbers <- function(values) paste0("[", paste(sprintf("%.12g", values), collapse = ", "), "]")
texts <- function(values) paste0("[", paste(sprintf('"%s"', values), collapse = ", "), "]")
lines <- c()
for (family in names(cases)) for (text in cases[[family]]) {
  fit <- suppressWarnings(glm(as.formula(text), family, rows, control = list(epsilon = 1e-13)))
  # Two rows that the fit used, and for ns the same far beyond its bounds.
  used <- as.integer(head(rownames(fit$model), 2))
  new <- rows
  if (grepl("ns(", text, fixed = TRUE)) new$z[used] <- c(0.2, 15)
  lines <- c(lines, sprintf(
    '{"formula": "%s", "family": "%s", "rows": %d, "coefficients": %s, "levels": %s, "at": %s, "z": %s, "predicted": %s}',
    text, family, nobs(fit), numbers(coef(fit)), texts(unlist(fit$xlevels)), numbers(used - 1), numbers(new$z[used]),
    numbers(suppressWarnings(predict(fit, new, type = "response"))[used])
  ))
}
writeLines(c(sprintf('{"made_by": "%s", "fits": [', R.version.string), paste(lines, collapse = ",\n"), "]}"), "fits.json")
