# Writes generated.csv and r_values.json, the values that tests/api/test_against_r.py matches.
#   SVYEFF_VALIDATION_DATA=<folder> Rscript tests/reference/make_reference.R
# Needs the R packages survey and jsonlite.
suppressMessages(library(survey))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
tight <- glm.control(epsilon = 1e-15, maxit = 200)

set.seed(20)
d <- expand.grid(unit = 1:2, ssu = 1:2, psu = 1:4, stratum = 1:8)
n <- nrow(d)
d$cluster <- d$stratum * 10 + d$psu
d$pair <- d$stratum * 2 + (d$psu > 2)
d$lone <- ifelse(d$cluster %in% c(11, 52), d$cluster, d$stratum)
d$x <- round(rnorm(n) + rnorm(90)[d$cluster] / 2, 3)
d$kind <- sample(c("a", "b", "c"), n, TRUE)
d$y <- round(2 + d$x + (d$kind == "b") + rnorm(n), 3)
d$b <- rbinom(n, 1, plogis(d$x / 2))
d$time <- round(runif(n, 1, 3), 2)
d$k <- rpois(n, d$time * exp(0.3 * d$x))
d$pos <- round(rgamma(n, 5, 5 * (1 + 0.1 * d$x)), 3)
d$gappy <- ifelse(runif(n) < 0.1 | d$cluster == 33, NA, d$y)
d$w <- round(10 * exp(0.2 * d$y + rnorm(n) / 3), 2)
d$w0 <- ifelse(d$cluster == 21 | runif(n) < 0.05, 0, d$w)
d$rows <- 30 + 10 * d$stratum
d$N1 <- ifelse(d$stratum == 3, 4, 6 + d$stratum)  # stratum 3 is certain
d$N2 <- 2 + d$psu
d$N3 <- 5
d$f1 <- 4 / d$N1
d$f2 <- 2 / d$N2
d$Nlone <- ifelse(d$cluster == 11, 1, 9)

clustered <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = d)
paired <- svydesign(~cluster, strata = ~pair, weights = ~w, data = d)
signs <- hadamard(15) * 2 - 1
made <- list(
  boot = weights(as.svrepdesign(clustered, "subbootstrap", replicates = 24), "analysis"),
  jkn = weights(as.svrepdesign(clustered, "JKn"), "analysis"),
  jk1 = weights(as.svrepdesign(svydesign(~pair, weights = ~w, data = d), "JK1"), "analysis"),
  brr = weights(as.svrepdesign(paired, "BRR"), "analysis"),
  fay = weights(as.svrepdesign(paired, "Fay", fay.rho = 0.3), "analysis"),
  sdr = d$w * (1 + (signs[2 + 1:n %% 15, ] - signs[2 + (1 + 1:n) %% 15, ]) / 2^1.5)
)
for (name in names(made)) {
  d[paste0(name, "_", seq_len(ncol(made[[name]])))] <- round(made[[name]], 3)
}
write.csv(d, file.path(here, "generated.csv"), row.names = FALSE)

read <- function(name) {
  if (name == "generated") return(read.csv(file.path(here, "generated.csv")))
  read.csv(file.path(Sys.getenv("SVYEFF_VALIDATION_DATA"), paste0(name, ".csv")))
}
as_formula <- function(names) if (!is.null(names)) reformulate(unlist(names))

# `spec` holds SurveyDesign's arguments, so both languages read one description.
build <- function(data, spec, convert) {
  options(survey.lonely.psu = if (is.null(spec$lonely_psu)) "fail" else spec$lonely_psu)
  if (!is.null(spec$repweights)) {
    return(suppressWarnings(svrepdesign(
      data = data, weights = as_formula(spec$weights), repweights = spec$repweights,
      type = spec$rep_type, rho = spec$rho, scale = spec$scale, rscales = spec$rscales,
      mse = isTRUE(spec$mse)
    )))
  }
  design <- svydesign(
    if (is.null(spec$psu)) ~1 else as_formula(spec$psu), strata = as_formula(spec$strata),
    weights = as_formula(spec$weights), fpc = as_formula(spec$fpc), data = data, nest = TRUE
  )
  if (is.null(convert)) design else as.svrepdesign(design, convert)
}

describe <- function(fit, df) {
  se <- sqrt(diag(as.matrix(vcov(fit))))
  list(estimate = I(unname(coef(fit))), se = I(unname(se)), df = df)
}

analyse <- function(design, a) {
  if (!is.null(a$subset)) design <- design[which(eval(str2lang(a$subset), design$variables)), ]
  f <- as.formula(a$formula)
  if (a$verb != "glm" && !inherits(design, "svyrep.design")) {
    design <- design[complete.cases(design$variables[all.vars(f)]), ]
  }
  if (a$verb == "glm") {
    family <- get(a$family)(link = a$link)
    fit <- suppressWarnings(eval(bquote(svyglm(.(f), design, family = family, control = tight))))
    # glm's last weights lag one iteration behind, so restart from the solution.
    for (again in 1:3) {
      start <- coef(fit)
      fit <- suppressWarnings(eval(bquote(
        svyglm(.(f), design, family = family, control = tight, start = .(start))
      )))
    }
    out <- describe(fit, fit$df.residual)
    out$p <- I(unname(2 * pt(-abs(out$estimate / out$se), out$df)))
    if (!is.null(a$term)) out$term_p <- c(regTermTest(fit, a$term)$p)
    return(out)
  }
  if (a$verb == "quantile") {
    table <- svyquantile(f, design, c(0.25, 0.5), na.rm = TRUE)[[1]]
    return(list(estimate = I(unname(table[, 1])), se = I(unname(table[, 4])),
                low = I(unname(table[, 2])), high = I(unname(table[, 3])), df = degf(design)))
  }
  if (!is.null(a$by)) {
    fit <- svyby(f, as_formula(a$by), design, svymean, covmat = TRUE)
    out <- c(describe(fit, NULL), list(cov = unname(vcov(fit))))
    if (getOption("survey.lonely.psu") == "average") {
      # Here R disagrees with itself: covmat = TRUE averages over other strata than its default.
      out$se <- I(unname(SE(svyby(f, as_formula(a$by), design, svymean))))
      out$cov <- NULL
    }
    return(out)
  }
  fit <- switch(a$verb,
    mean = svymean(f, design, na.rm = TRUE),
    total = svytotal(f, design, na.rm = TRUE),
    ratio = svyratio(f, as.formula(a$denominator), design)
  )
  out <- describe(fit, degf(design))
  if (a$verb == "total" && getOption("survey.lonely.psu") == "adjust") {
    out$se <- I(sqrt(out$se^2 + recentring(design, f)))
  }
  out
}

# survey 4.1.1 measures a lonely PSU from zero, and 4.5 from the mean of all PSUs. This is
# the difference. Only totals have one: other estimates' influence values sum to zero.
recentring <- function(design, f) {
  if (packageVersion("survey") > "4.1.1") return(0)
  columns <- lapply(all.vars(f), function(v) model.matrix(reformulate(c("0", v)), design$variables))
  totals <- rowsum(do.call(cbind, columns) * weights(design), design$strata[[1]])
  first <- match(rownames(totals), design$strata[[1]])
  sampled <- design$fpc$sampsize[first, 1]
  left <- if (is.null(design$fpc$popsize)) 1 else 1 - sampled / design$fpc$popsize[first, 1]
  centred <- sweep(totals, 2, colSums(totals) / sum(sampled))
  unname(colSums((centred^2 - totals^2) * (sampled == 1) * left))
}

glm_of <- function(formula, family, link, ...) {
  list(verb = "glm", formula = formula, family = family, link = link, ...)
}
analyses <- list(
  generated = list(
    list(verb = "mean", formula = "~ y + kind"),
    list(verb = "total", formula = "~ y + kind"),
    list(verb = "ratio", formula = "~ y", denominator = "~ pos"),
    list(verb = "quantile", formula = "~ y"),
    list(verb = "mean", formula = "~ y", by = "kind"),
    list(verb = "mean", formula = "~ y", subset = "x > 0.3 & stratum != 2"),
    list(verb = "total", formula = "~ y", subset = "x > 0.3 & stratum != 2"),
    glm_of("y ~ x + I(x^2) + kind", "gaussian", "identity", term = "kind"),
    glm_of("gappy ~ x", "gaussian", "identity"),
    glm_of("y ~ x", "gaussian", "identity", subset = "kind != 'a' & stratum > 1"),
    glm_of("b ~ x", "quasibinomial", "logit"),
    glm_of("b ~ x", "quasibinomial", "probit"),
    glm_of("k ~ x + offset(log(time))", "quasipoisson", "log"),
    glm_of("pos ~ x", "Gamma", "inverse"),
    glm_of("pos ~ x", "Gamma", "log")
  ),
  api = list(
    list(verb = "mean", formula = "~ api00 + stype"),
    list(verb = "total", formula = "~ api.stu"),
    list(verb = "ratio", formula = "~ api00", denominator = "~ api99"),
    list(verb = "mean", formula = "~ api00", by = "stype"),
    glm_of("api00 ~ ell + meals + stype", "gaussian", "identity", term = "stype"),
    glm_of("api00 ~ enroll", "gaussian", "identity", subset = "meals > 20"),
    glm_of("I(sch.wide == 'Yes') ~ ell + meals", "quasibinomial", "logit"),
    glm_of("api.stu ~ meals", "quasipoisson", "log"),
    glm_of("api00 ~ meals", "Gamma", "inverse")
  ),
  nhanes = list(
    list(verb = "mean", formula = "~ HI_CHOL"),
    list(verb = "total", formula = "~ HI_CHOL", subset = "race == 3"),
    list(verb = "mean", formula = "~ agecat"),
    list(verb = "mean", formula = "~ RIAGENDR", by = "race"),
    glm_of("HI_CHOL ~ factor(race) + agecat + RIAGENDR", "quasibinomial", "logit", term = "agecat")
  )
)

case <- function(data, ..., convert = NULL) list(data = data, design = list(...), convert = convert)
own <- function(...) case("generated", ...)
replicated <- function(prefix, type, ...) {
  own(weights = "w", repweights = paste0("^", prefix, "_"), rep_type = type, ...)
}
cases <- list(
  weights_only = own(weights = "w"),
  stratified = own(weights = "w", strata = "stratum"),
  stratified_fpc = own(weights = "w", strata = "stratum", fpc = "rows"),
  clustered = own(weights = "w", psu = "cluster"),
  nested = own(weights = "w", strata = "stratum", psu = "psu"),
  zero_weights = own(weights = "w0", strata = "stratum", psu = "psu"),
  two_stage = own(weights = "w", strata = "stratum", psu = c("psu", "ssu")),
  two_stage_sizes = own(weights = "w", strata = "stratum", psu = c("psu", "ssu"), fpc = c("N1", "N2")),
  two_stage_fractions = own(strata = "stratum", psu = c("psu", "ssu"), fpc = c("f1", "f2")),
  three_stage = own(strata = "stratum", psu = c("psu", "ssu", "unit"), fpc = c("N1", "N2", "N3")),
  lonely_certain = own(weights = "w", strata = "lone", psu = "cluster", fpc = "Nlone", lonely_psu = "adjust"),
  bootstrap = replicated("boot", "bootstrap"),
  bootstrap_mse = replicated("boot", "bootstrap", mse = TRUE),
  jk1 = replicated("jk1", "JK1", scale = 15 / 16),
  jkn = replicated("jkn", "JKn", rscales = rep(0.75, 32)),
  brr = replicated("brr", "BRR"),
  fay = replicated("fay", "Fay", rho = 0.3),
  sdr = replicated("sdr", "successive-difference"),
  other = replicated("fay", "other", scale = 0.1, rscales = rep(c(1, 2), length.out = ncol(made$fay))),
  made_jk1 = own(weights = "w", psu = "cluster", convert = "JK1"),
  made_jkn = own(weights = "w", strata = "stratum", psu = "psu", fpc = "N1", convert = "JKn"),
  apistrat = case("apistrat", weights = "pw", strata = "stype", fpc = "fpc"),
  apiclus1 = case("apiclus1", weights = "pw", psu = "dnum", fpc = "fpc"),
  apiclus1_jk1 = case("apiclus1", weights = "pw", psu = "dnum", fpc = "fpc", convert = "JK1"),
  apiclus2 = case("apiclus2", psu = c("dnum", "snum"), fpc = c("fpc1", "fpc2")),
  nhanes = case("nhanes", weights = "WTMEC2YR", strata = "SDMVSTRA", psu = "SDMVPSU")
)
for (rule in c("remove", "certainty", "adjust", "average")) {
  cases[[paste0("lonely_", rule)]] <- own(weights = "w", strata = "lone", psu = "cluster", lonely_psu = rule)
}

lines <- unlist(lapply(names(cases), function(name) {
  spec <- cases[[name]]
  design <- build(read(spec$data), spec$design, spec$convert)
  lapply(analyses[[sub("^api.*", "api", spec$data)]], function(a) {
    record <- c(list(name = name), spec, list(analysis = a, r = analyse(design, a)))
    jsonlite::toJSON(record, auto_unbox = TRUE, digits = I(11), null = "null")
  })
}))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path(here, "r_values.json"))
cat("survey", format(packageVersion("survey")), "wrote", length(lines), "results\n")
