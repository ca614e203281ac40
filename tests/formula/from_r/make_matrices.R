# Writes gaps.csv and matrices.tsv: made-up rows with missing values, generated formulas, and what R's model.matrix
# makes of each. Run it in this folder.
#
# A column space is stored as its rank and the squared lengths of three fixed vectors' projections on it, and the rows
# kept as a mask in hexadecimal. Two different spaces all but never agree in those.
library(splines)
set.seed(18)
n <- 160
pick <- function(values) values[sample.int(length(values), 1)]
with_gaps <- function(values, count) replace(values, sample(n, count), NA)
rows <- data.frame(
  y = with_gaps(round(rnorm(n), 2), 3), x = with_gaps(round(rnorm(n), 2), 8), z = round(runif(n, 1, 9), 2),
  w = with_gaps(round(rexp(n) + 0.1, 2), 6), k = with_gaps(sample(c(1, 2, 5), n, TRUE), 5),
  g = with_gaps(sample(c("a", "b", "c"), n, TRUE), 7), h = sample(c("u", "v"), n, TRUE),
  flag = with_gaps(runif(n) < 0.5, 8), sure = runif(n) < 0.4, smoker = with_gaps(rbinom(n, 1, 0.5), 4)
)
rows$cigs <- with_gaps(ifelse(rows$smoker == 1, sample(30, n, TRUE), NA), 10)
rows$brand <- with_gaps(ifelse(rows$smoker == 1, sample(c("p", "q"), n, TRUE), NA), 10)
write.csv(rows, "gaps.csv", row.names = FALSE, quote = FALSE)
rows <- read.csv("gaps.csv")

condition <- function(depth = 2) {
  if (depth == 0 || runif(1) < 0.35) return(pick(c(
    "x > 0", "z < 5", "w >= 1", "k == 2", "g == 'a'", "g != 'b'", "h == 'u'", "flag", "sure", "smoker == 1",
    "cigs > 10", "is.na(cigs)", "is.na(brand)", "g %in% c('a', 'c')", "k %in% c(1, NA)", "brand == 'p'", "g < 'c'"
  )))
  inner <- function() condition(depth - 1)
  switch(sample(5, 1),
    paste(inner(), "&", inner()), paste(inner(), "|", inner()), sprintf("!(%s)", inner()),
    sprintf("(%s) & (%s)", inner(), inner()), sprintf("ifelse(%s, %s, %s)", inner(), inner(), inner())
  )
}
number <- function(depth = 1) {
  if (depth == 0 || runif(1) < 0.5) return(pick(c("x", "z", "w", "cigs", "log(w)", "x * z", "pmin(x, w)", "0", "k")))
  sprintf("ifelse(%s, %s, %s)", condition(1), number(depth - 1), pick(c(number(depth - 1), "z", "NA")))
}
variable <- function() switch(sample(8, 1, prob = c(4, 4, 3, 3, 2, 1, 1, 1)),
  pick(c("x", "z", "w", "k")),
  pick(c("g", "h", "factor(k)")),
  pick(c("flag", "sure")),
  sprintf("I(%s)", condition()),
  sprintf("ifelse(%s, %s, %s)", condition(1), number(), number()),
  pick(c("poly(z, 2)", "log(w)", "I(x^2)", "ns(z, knots = 5, Boundary.knots = c(1, 9))", "cut(z, c(0, 3, 6, 8))")),
  sprintf("ifelse(%s, %s, 'none')", condition(1), pick(c("brand", "g", "'some'"))),
  pick(c("is.na(cigs)", "as.numeric(flag)", "I(flag * z)", "I(flag + sure)", "I(!flag)", "factor(flag)", "I(-sure)"))
)
terms_of <- function(variables, depth) {
  if (depth == 0 || runif(1) < 0.2) return(pick(variables))
  inner <- function() {
    text <- terms_of(variables, depth - 1)
    if (!text %in% variables && runif(1) < 0.6) sprintf("(%s)", text) else text
  }
  sign <- sample(c(" + ", ":", " * ", " / ", " %in% ", " - ", "^"), 1, prob = c(6, 5, 3, 2, 2, 1, 1))
  if (sign == "^") sprintf("(%s + %s)^2", inner(), inner()) else paste0(inner(), sign, inner())
}
formula_text <- function() {
  right <- terms_of(replicate(4, variable()), 2)
  right <- sprintf(sample(c("%s", "0 + %s", "%s - 1"), 1, prob = c(6, 2, 1)), right)
  left <- if (runif(1) < 0.9) "y" else pick(c("ifelse(smoker == 1, cigs, y)", "I(y > 0 | flag)", "is.na(y)"))
  paste(left, "~", right)
}

described <- function(text) {
  frame <- model.frame(as.formula(text), rows, drop.unused.levels = TRUE)
  matrix <- suppressWarnings(model.matrix(attr(frame, "terms"), frame))
  kept <- as.integer(rownames(frame))
  found <- qr(matrix)
  # Left out: what linkspark refuses, as it does a model with no terms, or with hardly more rows than columns.
  stopifnot(length(attr(attr(frame, "terms"), "term.labels")) > 0, found$rank > 0, length(kept) > 3 * ncol(matrix))
  stopifnot(length(unique(model.response(frame))) > 1, !grepl("ifelse\\([^,]*, (0|NA), (0|NA)\\)", text))
  # R does not see that two copies of an expression with NA in it are the same, and takes x:x for a square.
  stopifnot(!anyDuplicated(names(frame)))
  probes <- cbind(as.numeric(model.response(frame)), sin(kept), cos(kept^2))
  mask <- colSums(matrix(seq_len(n) %in% kept, 4) * c(8, 4, 2, 1))
  figures <- sprintf("%.9g", colSums(qr.fitted(found, probes)^2))
  paste(c(text, paste(sprintf("%x", mask), collapse = ""), found$rank, figures), collapse = "\t")
}

by_hand <- c(
  "y ~ flag + flag:z", "y ~ I(x > 0):z", "y ~ 0 + I(x > 0)", "y ~ x %in% g", "y ~ g + x %in% g", "y ~ flag:sure",
  "y ~ (x + z) %in% (g + h)", "y ~ x:z + z:g", "y ~ 0 + x:g + h", "y ~ 0 + flag + g", "y ~ flag / x", "y ~ z + x - x",
  "y ~ ifelse(smoker == 1, cigs, 0)", "y ~ I(smoker == 1 & cigs > 10)", "y ~ I(smoker == 0 | cigs > 10)",
  "y ~ -1 + z + 1", "y ~ z - 0", "y ~ y + z", "y ~ g * h - g", "y ~ (g + h) / x", "y ~ x * z %in% g",
  "y ~ ifelse(smoker == 1, brand, g) * z", "y ~ factor(ifelse(flag, h, g))", "y ~ ifelse(sure, g, k)"
)
lines <- vapply(by_hand, described, "")
while (length(lines) < 400) lines <- unique(c(lines, tryCatch(described(formula_text()), error = function(e) NULL)))
writeLines(c(paste("#", R.version.string), "formula\tkept\trank\tresponse\tsine\tcosine", lines), "matrices.tsv")
