# Prints the figures in test_pooling.py, with mitools.
estimates <- list(c(1.10, -0.31), c(1.32, -0.28), c(0.95, -0.35), c(1.21, -0.30), c(1.04, -0.27))
variances <- list(c(0.040, 0.010), c(0.050, 0.012), c(0.045, 0.011), c(0.038, 0.009), c(0.052, 0.010))
for (complete in c(Inf, 18)) {
  pooled <- mitools::MIcombine(estimates, lapply(variances, diag), df.complete = complete)
  print(rbind(coef(pooled), sqrt(diag(vcov(pooled))), pooled$df, pooled$missinfo), digits = 12)
}
