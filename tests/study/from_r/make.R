# The figures of R's survey package that tests/study/test_against_survey.py compares with. Run it in this folder.
# It also writes out the columns that are used of the package's public data: California's schools, and NHANES 2009-10.
library(survey)
data(api)
data(nhanes)
set.seed(1)

for (name in c("apistrat", "apiclus1", "apiclus2")) {
  used <- c("dnum", "stype", "pw", "api00", "ell", "meals", "mobility", "enroll", if (name != "apiclus2") "fpc")
  write.csv(get(name)[used], paste0(name, ".csv"), row.names = FALSE, na = "")
}
write.csv(nhanes, gzfile("nhanes.csv.gz"), row.names = FALSE, na = "")

figures <- list()
keep_figures <- function(name, found, design) {
  figures[[name]] <<- data.frame(
    case = name, term = names(coef(found)), estimate = sprintf("%.15g", coef(found)),
    std_error = sprintf("%.15g", SE(found)), freedom = degf(design)
  )
}
keep <- function(name, formula, design, family = gaussian()) {
  fit <- svyglm(formula, design, family = family, control = glm.control(epsilon = 1e-14, maxit = 100))
  # glm takes its working weights from the step before the last. Starting at the solution removes that error.
  fit <- do.call(svyglm, list(formula, design, family = family, start = unname(coef(fit)), control = fit$control))
  keep_figures(name, fit, fit$survey.design)
}
# One row for each unit, holding its replicate weights over its survey weight.
write_factors <- function(name, design, units) {
  factors <- weights(design, "analysis") / weights(design, "sampling")
  colnames(factors) <- paste0("rep", seq_len(ncol(factors)))
  write.csv(cbind(units, signif(factors, 15))[!duplicated(units), ], paste0(name, ".csv"), row.names = FALSE)
}

schools <- api00 ~ ell + meals + mobility
stratified <- svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat)
one_stage <- svydesign(~dnum, weights = ~pw, data = apiclus1)
keep("stratified", schools, stratified)
keep("one stage", schools, one_stage)
keep("two stages", schools, svydesign(~dnum, weights = ~pw, data = apiclus2))
keep("weights alone", schools, svydesign(~1, weights = ~pw, data = apistrat))
keep("clusters alone", schools, svydesign(~dnum, weights = ~1, data = apiclus1))
keep("counts", enroll ~ meals + stype, stratified, quasipoisson())
keep("gamma", api00 ~ meals, one_stage, Gamma())
keep("high schools", api00 ~ meals, subset(one_stage, stype == "H"))
keep("few districts", api00 ~ meals, subset(one_stage, dnum < 300))
keep("poor schools", api00 ~ stype, subset(stratified, stype != "E" & meals > 60))
keep("some responses", I(ifelse(dnum < 300, api00, NA)) ~ meals, one_stage)
keep("fpc", schools, svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat))
keep("fpc gives the weights", schools, svydesign(~1, strata = ~stype, fpc = ~fpc, data = apistrat))
keep("fpc of clusters", schools, svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1))
keep("fpc as a share", api00 ~ meals, subset(
  svydesign(~dnum, weights = ~pw, fpc = ~share, data = transform(apiclus1, share = 0.4)), stype == "H"
))

cholesterol <- HI_CHOL ~ factor(race) + agecat + RIAGENDR
people <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
keep("nhanes", cholesterol, people, quasibinomial())
keep("one race", HI_CHOL ~ RIAGENDR, subset(people, race == 4), quasibinomial())
lonely <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE,
                    data = subset(nhanes, !is.na(HI_CHOL) & !(SDMVSTRA <= 76 & SDMVPSU == 2)))
for (rule in c("adjust", "average", "certainty")) {
  options(survey.lonely.psu = rule)
  keep(paste("lonely", rule), cholesterol, lonely, quasibinomial())
  keep(paste("lonely domain", rule), HI_CHOL ~ RIAGENDR, subset(lonely, SDMVSTRA <= 80), quasibinomial())
}
options(survey.lonely.psu = "fail")
keep("lonely elsewhere", HI_CHOL ~ RIAGENDR, subset(lonely, SDMVSTRA > 76), quasibinomial())
keep("lonely but whole", HI_CHOL ~ RIAGENDR, svydesign(
  ~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, fpc = ~share, nest = TRUE,
  data = transform(lonely$variables, share = ifelse(SDMVSTRA <= 76, 1, 0.25))
), quasibinomial())

jackknife <- as.svrepdesign(one_stage, "JK1")
bootstrap <- as.svrepdesign(one_stage, "bootstrap", replicates = 40)
write_factors("jackknife", jackknife, apiclus1["dnum"])
write_factors("bootstrap", bootstrap, apiclus1["dnum"])
keep("jackknife", schools, jackknife)
keep("jackknife from the estimate", schools, as.svrepdesign(one_stage, "JK1", mse = TRUE))
keep("jackknife of few districts", api00 ~ meals, subset(jackknife, dnum < 300))
# svyglm takes a negative replicate weight for zero. svymean does not.
negative <- svrepdesign(
  data = apiclus1, weights = ~pw, repweights = weights(bootstrap, "analysis") - 0.05 * apiclus1$pw, type = "bootstrap"
)
keep_figures("negative replicates", svymean(~api00, negative), negative)
keep("jackknife of counts", enroll ~ meals, jackknife, quasipoisson())
keep("bootstrap", schools, svrepdesign(
  data = apiclus1, weights = ~pw, repweights = weights(bootstrap, "analysis"), type = "bootstrap"
))

units <- c("SDMVSTRA", "SDMVPSU")
by_stratum <- as.svrepdesign(people, "JKn")
write_factors("stratified_jackknife", by_stratum, nhanes[units])
writeLines(sprintf("%.15g", by_stratum$scale * by_stratum$rscales), "stratified_jackknife_scales.txt")
keep("stratified jackknife", cholesterol, by_stratum, quasibinomial())
pairs <- subset(nhanes, SDMVPSU < 3)
paired <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = pairs)
for (rho in c(0, 0.3)) {
  halves <- if (rho) as.svrepdesign(paired, "Fay", fay.rho = rho) else as.svrepdesign(paired, "BRR")
  write_factors(if (rho) "fay" else "brr", halves, pairs[units])
  keep(if (rho) "fay" else "brr", cholesterol, halves, quasibinomial())
}

write.csv(do.call(rbind, figures), "fits.csv", row.names = FALSE)
writeLines(paste(R.version.string, "with survey", packageVersion("survey")), "version.txt")
