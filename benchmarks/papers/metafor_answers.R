# metafor's answers on every metadat data set that fits one of hetmodel's measures, as JSON.
# Usage: Rscript metafor_answers.R OUTPUT.json
suppressMessages({library(metafor); library(jsonlite)})
options(warn = -1)

# metafor's generalised-Q interval calls CompQuadForm, which Debian lacks. If it is absent, a
# stand-in inverts the Laplace transform of the eigenvalues that metafor hands it.
if (!requireNamespace("CompQuadForm", quietly = TRUE)) {
  folder <- file.path(tempdir(), "CompQuadForm")
  dir.create(file.path(folder, "R"), recursive = TRUE)
  writeLines(c("Package: CompQuadForm", "Version: 0.0"), file.path(folder, "DESCRIPTION"))
  writeLines("export(farebrother)", file.path(folder, "NAMESPACE"))
  farebrother <- function(q, lambda, ...) {
    log_f <- function(s) sapply(s, function(x) q * x - 0.5 * sum(log(1 + 2 * lambda * x)) - log(x))
    start <- exp(optimize(function(x) log_f(exp(x)), log(c(0.1, length(lambda) + 2) / q))$minimum)
    ray <- start * complex(argument = 1.9) / sqrt(length(lambda))
    along <- function(t) Im(exp(log_f(start + ray * t)) * ray)
    list(Qq = 1 - integrate(along, 0, Inf, rel.tol = 1e-11, subdivisions = 2000, stop.on.error = FALSE)$value / pi)
  }
  dump("farebrother", file.path(folder, "R", "code.R"))
  library_folder <- tempfile()
  dir.create(library_folder)
  install.packages(folder, library_folder, repos = NULL, type = "source", quiet = TRUE)
  .libPaths(c(library_folder, .libPaths()))
}

# Column names by metafor's argument, for each kind of data.
layout <- function(measures, arguments, ...)
  lapply(list(...), function(columns) list(measures, setNames(strsplit(columns, " ")[[1]], arguments)))
layouts <- c(
  layout(c("OR", "RR", "RD"), c("ai", "n1i", "ci", "n2i"), "ai n1i ci n2i", "x1i n1i x2i n2i", "xTi nTi xCi nCi",
         "xt nt xc nc", "Ee Ne Ec Nc", "b.xti nti b.xci nci", "ped.xti fup.nti ped.xci fup.nci", "x.a n.a x.p n.p",
         "hcq_arm_event hcq_arm_total control_arm_event control_arm_total", "waward wtotal maward mtotal",
         "x.nrt n.nrt x.ctrl n.ctrl", "e1i nei c1i nci", "ep1t nt ep1c nc", "resp1 n1 resp2 n2"),
  layout(c("OR", "RR", "RD"), c("ai", "bi", "ci", "di"), "ai bi ci di", "tpos tneg cpos cneg",
         "non.pos non.neg cir.pos cir.neg", "lh.le lh.re rh.le rh.re", "n.cbt.non n.cbt.rec n.ctrl.non n.ctrl.rec"),
  layout(c("MD", "SMD", "ROM"), c("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i"), "m1i sd1i n1i m2i sd2i n2i",
         "Me Se Ne Mc Sc Nc"),
  layout(c("MD", "SMD"), c("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i"), "y1 sd1 n1 y2 sd2 n2"),
  layout("IRR", c("x1i", "t1i", "x2i", "t2i"), "x1i t1i x2i t2i"),
  layout("PLO", c("xi", "ni"), "xi ni", "r N", "exac total", "stroke total", "death randomized", "death n",
         "cases total", "tp np"),
  layout("ZCOR", c("ri", "ni"), "ri ni", "r n", "Correlation SampleSize"),
  layout("MN", c("mi", "sdi", "ni"), "mi sdi ni", "mean sd n"),
  layout("GEN", c("yi", "vi"), "yi vi", "es.z vi.z", "y1i v1i", "s1 vars1"),
  layout("GEN", c("yi", "sei"), "yi sei", "TE seTE", "smd se", "lnOR selnOR", "diff se", "exp_mean exp_se")
)
formulas <- list(
  dat.bcg = list("ablat", "alloc", "ablat + year", "ablat * alloc"),
  dat.bangertdrowns2004 = list("year", "C(grade)", "year + C(grade)"),
  dat.raudenbush1985 = list("weeks", "setting + weeks"),
  dat.hackshaw1998 = list("year", "design"), dat.molloy2014 = list("controls", "meanage * design"),
  dat.konstantopoulos2011 = list("year"), dat.curtis1998 = list("fungrp", "time")
)
groups <- c(dat.bcg = "alloc", dat.bangertdrowns2004 = "grade", dat.raudenbush1985 = "setting",
            dat.hackshaw1998 = "design", dat.molloy2014 = "design", dat.konstantopoulos2011 = "district",
            dat.curtis1998 = "fungrp")
attempt <- function(code) tryCatch(code, error = function(e) NULL)

fit_tightly <- function(yi, vi, ..., weights = NULL) {
  size <- median(vi) + var(yi)
  for (step in c(1, 0.5, 0.1)) {
    control <- list(threshold = 1e-12 * size, tol = 1e-13 * size, maxiter = 300, stepadj = step, tau2.max = 1e5 * size)
    arguments <- list(yi = yi, vi = vi, control = control, ...)
    arguments$weights <- weights
    fit <- attempt(do.call(rma, arguments))
    if (!is.null(fit)) return(fit)
  }
  NULL
}

tau2_limits <- function(fit, ...) {
  size <- median(fit$vi) + var(fit$yi)
  control <- list(tol = 1e-13 * size, maxiter = 5000, tau2.max = 1e4 * size)
  attempt(unname(confint(fit, control = control, ...)$random[1, 2:3]))
}

# metafor's root search for this interval has a fixed absolute tolerance, so enlarge the units.
generalised_q <- function(yi, vi) {
  factor <- 1e6 / median(vi)
  tau2_limits(fit_tightly(yi * sqrt(factor), vi * factor, method = "GENQ", weights = 1 / vi)) / factor
}

one_method <- function(yi, vi, method) {
  fit <- fit_tightly(yi, vi, method = method)
  if (is.null(fit)) return(NULL)
  given <- function(test) rma(yi, vi, tau2 = fit$tau2, test = test)
  knha <- given("knha")
  adhoc <- given("adhoc")
  student <- given("t")
  limits <- function(x) c(x$ci.lb, x$ci.ub)
  new <- function(x) c(x$pi.lb, x$pi.ub)
  few <- length(yi) <= 200
  list(mu = c(fit$beta), se = fit$se, tau2 = fit$tau2, tau2_se = fit$se.tau2, I2 = fit$I2 / 100, H2 = fit$H2,
       Q = fit$QE, log_likelihood = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
       `mu wald` = limits(fit), `mu t` = limits(student), `mu hksj` = limits(knha), `mu hksj-floor` = limits(adhoc),
       `prediction normal` = new(predict(fit)), `prediction t` = new(predict(student)),
       `prediction hts` = if (length(yi) > 2) new(predict(fit, pi.type = "riley")),
       `tau2 q-profile` = if (method == "DL") tau2_limits(fit),
       `tau2 profile` = if (method %in% c("ML", "REML") && few) tau2_limits(fit, type = "PL"),
       `tau2 generalised-q` = if (method == "DL" && few) generalised_q(yi, vi),
       shrunken = if (method == "REML" && few) with(blup(fit), c(pred, pi.lb)))
}

one_regression <- function(data, formula, method) {
  design <- model.matrix(as.formula(paste("~", gsub("C\\(", "factor(", formula))), data)[, -1, drop = FALSE]
  fit <- fit_tightly(data$yi, data$vi, mods = design, method = method)
  knha <- fit_tightly(data$yi, data$vi, mods = design, method = method, test = "knha")
  at <- predict(fit, newmods = design[1, , drop = FALSE])
  list(formula = formula, method = method, estimate = c(fit$beta), se = fit$se, p = fit$pval, lower = fit$ci.lb,
       hksj_lower = knha$ci.lb, hksj_p = knha$pval, QM = fit$QM, F = knha$QM, QE = fit$QE, tau2 = fit$tau2,
       tau2_se = fit$se.tau2, I2 = fit$I2 / 100, R2 = fit$R2 / 100, tau2_limits = tau2_limits(fit),
       first_study = c(at$pred, at$ci.lb, at$pi.lb))
}

explanations <- function(name, data) {
  fit <- fit_tightly(data$yi, data$vi)
  without <- leave1out(fit)
  found <- influence(fit)$inf
  added <- cumul(fit)
  by <- if (name %in% names(groups)) groups[[name]]
  result <- list(
    regressions = unlist(lapply(formulas[[name]], function(formula)
      lapply(c("DL", "REML", "ML", "PM"), function(method) one_regression(data, formula, method))), recursive = FALSE),
    without = list(mu = without$estimate, tau2 = without$tau2, Q = without$Q, I2 = without$I2 / 100),
    cumulative = added$estimate, residual = found$rstudent, cooks = found$cook.d,
    egger = c(regtest(fit, model = "lm")$zval, regtest(fit, model = "lm")$pval, regtest(fit)$zval))
  if (!is.null(by)) {
    parts <- lapply(split(data, factor(data[[by]], unique(data[[by]]))), function(part)
      if (nrow(part) > 1) fit_tightly(part$yi, part$vi) else rma(part$yi, part$vi))
    means <- unname(sapply(parts, coef))
    shared <- fit_tightly(data$yi, data$vi, mods = model.matrix(~ factor(data[[by]], unique(data[[by]])))[, -1], test = "adhoc")
    result$subgroups <- list(by = by, mu = means, Q = rma(means, sei = sapply(parts, function(x) x$se), method = "EE")$QE,
                             shared_mu = c(shared$beta[1], shared$beta[1] + shared$beta[-1]), shared_F = shared$QM)
  }
  result
}

cases <- list()
for (name in sort(data(package = "metadat")$results[, "Item"])) {
  data <- get(name)
  if (!is.data.frame(data)) data <- data[[1]]
  if (name == "dat.pignon2000") data <- transform(data, yi = OmE / V, vi = 1 / V)
  explained <- FALSE
  for (layout in layouts) for (measure in layout[[1]]) {
    if (!all(layout[[2]] %in% names(data))) next
    columns <- setNames(as.list(data[layout[[2]]]), names(layout[[2]]))
    sizes <- attempt(do.call(escalc, c(list(measure = measure, drop00 = measure %in% c("OR", "RR", "IRR")), columns)))
    if (is.null(sizes)) next
    valid <- is.finite(sizes$yi) & is.finite(sizes$vi) & sizes$vi > 0
    # metafor makes an effect out of an arm with nobody in it; hetmodel refuses such a row.
    if (!is.null(columns$bi)) valid <- valid & with(columns, ai + bi > 0 & ci + di > 0)
    if (sum(valid) < 2) next
    yi <- c(sizes$yi[valid])
    vi <- sizes$vi[valid]
    methods <- c("DL", "REML", "ML", "PM", "HE", "HS", "SJ")
    case <- list(name = name, measure = measure, columns = lapply(columns, function(x) c(x[valid])), yi = yi, vi = vi,
                 fits = setNames(lapply(methods, function(method) one_method(yi, vi, method)), methods))
    if (name %in% names(formulas) && !explained) {
      needed <- unique(c(unlist(lapply(formulas[[name]], function(f) all.vars(as.formula(paste("~", f))))), groups[names(groups) == name]))
      moderators <- as.data.frame(data)[valid, needed, drop = FALSE]
      complete <- complete.cases(moderators)
      case$moderators <- as.list(cbind(moderators, yi = yi, vi = vi)[complete, ])
      case$explanations <- explanations(name, as.data.frame(case$moderators))
      explained <- TRUE
    }
    message(name, " ", measure)
    cases[[length(cases) + 1]] <- case
  }
}
versions <- list(metafor = format(packageVersion("metafor")), metadat = format(packageVersion("metadat")))
write_json(list(versions = versions, cases = cases), commandArgs(TRUE)[1], digits = I(15), auto_unbox = TRUE, null = "null", na = "null")
