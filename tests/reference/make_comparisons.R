# Writes r_comparisons.json: R's tests, agreement, instruments, models of times and calibration
# within households, on outcomes.csv, which make_outcomes.R writes. It needs the package AER.
#   Rscript tests/reference/make_comparisons.R
suppressMessages(library(survey))
suppressMessages(library(AER))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "shared.R"))
d <- read.csv(file.path(here, "outcomes.csv"), stringsAsFactors = TRUE)
d$again <- pmin(pmax(d$grade + (d$id %% 3 == 0) - (d$id %% 4 == 0), 1), 4)
d$cause <- factor(d$died * (1 + d$id %% 3 %/% 2))
d$home <- (d$id - 1) %/% 3
d$shared <- ave(d$w, d$home)

clustered <- svydesign(~psu, strata = ~h, weights = ~w, data = d)
designs <- list(
  stratified = svydesign(~1, strata = ~h, weights = ~w, data = d),
  clustered = clustered,
  fpc = svydesign(~psu, strata = ~h, weights = ~w, fpc = ~psus, data = d),
  domain = subset(clustered, x > -0.5),
  jackknife = as.svrepdesign(clustered, "JKn"),
  raked = calibrate(clustered, ~sex, c(5400, 2600), calfun = "raking", epsilon = 1e-13)
)
close <- survreg.control(rel.tolerance = 1e-14, maxiter = 100)
gini <- function(w, data) {
  y <- sort(data$time)
  w <- w[order(data$time)]
  sum(w * y * (2 * cumsum(w) - w)) / sum(w) / sum(w * y) - 1
}

found <- lapply(designs, function(design) {
  is_replicated <- inherits(design, "svyrep.design")
  wald <- function(formula) {
    test <- regTermTest(svyglm(formula, design), formula[-2])
    list(statistic = test$Ftest[1], p = test$p[1])
  }
  log_rank <- function(formula, rho = 0) I(unname(svylogrank(formula, design, rho = rho)[[2]]))
  rank <- function(formula, test) svyranktest(formula, design, test)$p.value[1]
  scores <- c("wilcoxon", "median", "vanderWaerden")
  moments <- svyvar(~x + yes + grade, design)
  names(moments) <- letters[1:9]
  two_stages <- svyivreg(time ~ yes + sex | x + area + sex, design)
  out <- list(
    two_groups = wald(time ~ sex),
    three_groups = wald(time ~ area),
    shares = svychisq(~area + sex, design)$p.value[[1]],
    ranks = lapply(setNames(scores, scores), function(test) rank(time ~ sex, test)),
    goodness = svygofchisq(~area, c(0.3, 0.3, 0.4), design)$p.value[[1]],
    log_rank = log_rank(Surv(time, died) ~ area),
    peto = log_rank(Surv(time, died) ~ area, 1),
    kappa = plain(svykappa(~first + second, update(design, first = factor(grade), second = factor(again)))),
    alpha = svycralpha(~x + yes + grade, design)[[1]],
    cdf = plain(svymean(~as.numeric(time <= 2) + as.numeric(time <= 6.5), design)),
    instruments = list(estimate = I(unname(coef(two_stages))), se = I(unname(sqrt(diag(vcov(two_stages))))))
  )
  if (!is_replicated) {
    variances <- as.vector(moments)
    covariance <- vcov(moments)[c(1, 5, 2), c(1, 5, 2)]
    r <- variances[2] / sqrt(variances[1] * variances[5])
    gradient <- r * c(-0.5 / variances[c(1, 5)], 1 / variances[2])
    out$correlation <- c(r, sqrt(gradient %*% covariance %*% gradient))
    # survey 4.1.1 multiplies these errors by the residuals' spread, and 4.5 does not. This is 4.5's.
    explained <- model.matrix(two_stages)
    influence <- (explained * residuals(two_stages)) %*% solve(crossprod(explained * sqrt(weights(design))))
    out$instruments$se <- I(as.vector(SE(svytotal(influence, design))))
    out$kruskal <- rank(time ~ area, "KruskalWallis")
    out$first_stage <- regTermTest(svyglm(yes ~ x + area + sex, design), ~x + area)[c("Ftest", "p")]
    laws <- c("weibull", "exponential", "lognormal", "loglogistic")
    out$times <- lapply(setNames(laws, laws), function(law) {
      fit <- eval(bquote(svysurvreg(Surv(time, died) ~ x + area, design, dist = .(law), control = .(close))))
      estimate <- c(coef(fit), log(fit$scale))[seq_len(nrow(fit$var))]
      list(estimate = I(unname(estimate)), se = I(unname(sqrt(diag(fit$var)))))
    })
  }
  out
})
found$jackknife$gini <- plain(withReplicates(designs$jackknife, gini))

incidence <- summary(survfit(Surv(time, cause) ~ 1, d, weights = w, id = id), c(2, 5, 8))
homes <- svydesign(~home, strata = ~h, weights = ~shared, data = d)
within <- lapply(c(linear = "linear", raking = "raking"), function(distance) {
  design <- calibrate(homes, ~sex + x, c(5400, 2600, -300), calfun = distance, aggregate.stage = 1, epsilon = 1e-13)
  c(list(weights = I(unname(head(weights(design), 9)))), plain(svymean(~time + grade, design)))
})
others <- list(
  incidence = I(as.vector(incidence$pstate[, 2:3])),
  within = within
)
writeLines(jsonlite::toJSON(list(designs = found, others = others), digits = 10, auto_unbox = TRUE), file.path(here, "r_comparisons.json"))
