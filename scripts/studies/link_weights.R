# The analyses of link_weights_study.py. Usage: Rscript link_weights.R FOLDER
# FOLDER/jobs.json lists CSV files and what to do with each. The estimates go to FOLDER/estimates.csv.
suppressMessages({ library(survey); library(quantreg); library(nnet); library(survival) })
options(warn = -1)
folder <- commandArgs(TRUE)[1]
families <- list(gaussian = gaussian(), poisson = quasipoisson(), binomial = quasibinomial(), gamma = Gamma("log"))
model <- function(left, job) as.formula(paste(left, "~", gsub("\\bC\\(", "factor(", job$terms)), env = parent.frame())

# Each analysis gives its estimates and, for the file with every link right, their standard errors.
robust_glm <- function(x, y, w, family) {
  fit <- glm.fit(x, y, w, family = family, control = list(maxit = 100))
  x <- x[, !is.na(fit$coefficients), drop = FALSE]
  bread <- solve(crossprod(x * sqrt(fit$weights)))
  meat <- crossprod(x * fit$weights * fit$residuals)
  cbind(na.omit(fit$coefficients), sqrt(diag(bread %*% meat %*% bread)))
}
design_of <- function(d, job) model.matrix(model("", job), d)
quantile_fit <- function(formula, d, tau, right) {
  fit <- do.call(rq, list(formula, tau, d, weights = d$w, method = "fn"))
  cbind(coef(fit), if (right) summary(fit, se = "ker")$coefficients[, 2] else NA)
}
mid_ranks <- function(v, w) {
  at <- as.vector(tapply(w, match(v, sort(unique(v))), sum))
  ((cumsum(at) - at / 2) / sum(w))[match(v, sort(unique(v)))]
}
analyses <- list(
  own = function(d, job, right) robust_glm(design_of(d, job), d$y, d$w, families[[job$family]]),
  top_quarter = function(d, job, right) robust_glm(design_of(d, job), 1 * (d$y >= job$top), d$w, quasibinomial()),
  quantile = function(d, job, right) do.call(rbind, lapply(c(0.25, 0.5, 0.75), quantile_fit, formula = model("y", job), d = d, right = right)),
  absorbed = function(d, job, right) {
    both <- cbind(d$y, design_of(d, job))
    means <- rowsum(both * d$w, d$absorbed) / c(rowsum(d$w, d$absorbed))
    within <- both - means[as.character(d$absorbed), ]
    x <- within[, -1][, colSums(within[, -1]^2) > 1e-6, drop = FALSE]
    robust_glm(x, within[, 1], d$w, gaussian())
  },
  ranks = function(d, job, right) {
    robust_glm(cbind(one = 1, rank = mid_ranks(d[[job$number]], d$w)), mid_ranks(d$y, d$w), d$w, gaussian())[2, , drop = FALSE]
  },
  multinomial = function(d, job, right) {
    x <- scale(design_of(d, job)[, -1], center = job$centre, scale = job$scale)
    fit <- multinom(factor(findInterval(d$y, job$thirds, left.open = TRUE)) ~ x, weights = d$w, trace = FALSE, maxit = 500, reltol = 1e-10, Hess = right)
    cbind(c(t(coef(fit))), if (right) sqrt(diag(vcov(fit))) else NA)
  },
  medians = function(d, job, right) {
    d$group <- factor(findInterval(d[[job$number]], job$fifths, left.open = TRUE))
    quantile_fit(y ~ 0 + group, d, 0.5, right)
  },
  cox = function(d, job, right) {
    fit <- coxph(model("Surv(time, event)", job), d, weights = w, robust = TRUE)
    cbind(coef(fit), sqrt(diag(vcov(fit))))
  }
)

rows <- function(job, analysis, kind, found) {
  data.frame(name = job$name, analysis, kind, term = seq_len(nrow(found)), label = if (is.null(rownames(found))) "" else rownames(found), estimate = found[, 1], se = found[, 2], row.names = NULL)
}

estimates <- function(d, job) {
  right <- is.null(d$link_weight)
  weights <- if (right) list(right = 1) else list(plain = 1, weighted = pmax(d$link_weight, 1e-9))
  truth <- if (right) d else read.csv(file.path(folder, job$truth))
  x <- if ("multinomial" %in% job$analyses) design_of(truth, job)[, -1]
  job[c("centre", "scale")] <- if (!is.null(x)) list(colMeans(x), apply(x, 2, sd))
  do.call(rbind, lapply(job$analyses, function(analysis) do.call(rbind, lapply(names(weights), function(kind) {
    d$w <- weights[[kind]]
    rows(job, analysis, kind, analyses[[analysis]](d, job, right))
  }))))
}

# `job$lines` are those that the weights' own report gives, with replicates and without.
standard_errors <- function(linked, job) {
  do.call(rbind, lapply(names(job$lines), function(kind) {
    eval(parse(text = job$lines[[kind]]))
    fit <- eval(bquote(svyglm(.(model("y", job)), design, family = .(families[[job$family]]))))
    found <- rows(job, "own", kind, cbind(coef(fit), SE(fit)))
    if (job$median && kind == "replicates") {
      x <- design_of(linked, job)
      median <- withReplicates(design, function(w, data) rq.wfit(x, data$y, 0.5, pmax(w, 1e-9), method = "fn")$coefficients)
      found <- rbind(found, rows(job, "median", kind, cbind(coef(median), SE(median))))
    }
    cbind(found, df = degf(design))
  }))
}

population <- function(d, job) {
  d$w <- 1
  found <- rows(job, "own", "right", analyses$own(d, job, TRUE))
  if (job$median) found <- rbind(found, rows(job, "median", "right", quantile_fit(model("y", job), d, 0.5, FALSE)))
  cbind(found, df = NA)
}

jobs <- jsonlite::read_json(file.path(folder, "jobs.json"), simplifyVector = TRUE, simplifyDataFrame = FALSE)
found <- lapply(jobs, function(job) get(job$task)(read.csv(file.path(folder, job$file)), job))
write.csv(do.call(rbind, found), file.path(folder, "estimates.csv"), row.names = FALSE)
