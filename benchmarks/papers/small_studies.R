# metafor's trim and fill, and Peters's regression, on seeded tables from which some results are
# withheld. Rscript benchmarks/small_studies.R > tests/data/small_studies.json
suppressMessages({library(metafor); library(jsonlite)})
set.seed(1)
one <- function(k) {
  n <- round(exp(runif(3 * k, 3, 6.5)))
  d <- data.frame(ai = rbinom(3 * k, n, plogis(rnorm(3 * k, -1.5, 0.4))), n1i = n, ci = rbinom(3 * k, n, 0.2), n2i = n)
  d <- escalc("OR", ai = ai, n1i = n1i, ci = ci, n2i = n2i, data = d)
  d <- head(d[sample(c(-1, 1), 1) * d$yi / sqrt(d$vi) > -0.3 | runif(3 * k) < 0.2, ], k)
  events <- d$ai + d$ci
  test <- regtest(c(d$yi), 1 / events + 1 / (2 * d$n1i - events), ni = 2 * d$n1i, model = "lm", predictor = "ninv")
  filled <- list()
  for (method in c("REML", "DL", "FE")) for (estimator in c("L0", "R0")) {
    control <- list(threshold = 1e-10, maxiter = 5000, stepadj = 0.5)
    f <- try(trimfill(rma(yi, vi, data = d, method = method, control = control), estimator = estimator), TRUE)
    if (!inherits(f, "try-error")) filled[[paste(method, estimator)]] <- list(f$side, f$k0, c(f$beta), f$se)
  }
  list(table = as.list(d[1:4]), peters = c(test$zval, test$pval), filled = filled)
}
cat(toJSON(lapply(rep(c(5, 9, 16, 40), 5), one), auto_unbox = TRUE, digits = I(11)), "\n")
