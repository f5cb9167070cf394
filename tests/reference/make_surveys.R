# Writes r_surveys.json: R's fit of each regression in the outside data's surveys/cases.json.
#   SVYEFF_VALIDATION_DATA=<folder> Rscript tests/reference/make_surveys.R
# Needs the R packages survey and jsonlite.
suppressMessages(library(survey))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
folder <- file.path(Sys.getenv("SVYEFF_VALIDATION_DATA"), "surveys")
tight <- glm.control(epsilon = 1e-15, maxit = 200)
as_formula <- function(name) if (!is.null(name)) reformulate(name)

lines <- sapply(jsonlite::read_json(file.path(folder, "cases.json")), function(case) {
  data <- read.csv(file.path(folder, case$file), na.strings = c("NA", ""), stringsAsFactors = TRUE)
  for (name in names(data)) {  # pandas orders text by code point, whatever the locale
    if (is.factor(data[[name]])) data[[name]] <- factor(data[[name]], sort(levels(data[[name]]), method = "radix"))
  }
  spec <- case$design
  design <- if (is.null(spec$repweights)) {
    svydesign(if (is.null(spec$psu)) ~1 else as_formula(spec$psu), strata = as_formula(spec$strata),
              weights = as_formula(spec$weights), data = data, nest = TRUE)
  } else {
    svrepdesign(data = data, weights = as_formula(spec$weights), repweights = spec$repweights,
                type = spec$rep_type, rho = spec$rho, mse = spec$mse)
  }
  f <- as.formula(gsub("C(", "factor(", case$formula, fixed = TRUE))
  family <- switch(case$family, gaussian = gaussian(), binomial = quasibinomial(), poisson = quasipoisson())
  start <- NULL
  for (again in 1:3) {  # glm's last weights lag one iteration behind
    fit <- suppressWarnings(eval(bquote(svyglm(.(f), design, family = family, control = tight, start = .(start)))))
    start <- coef(fit)
  }
  record <- list(name = case$name, estimate = unname(coef(fit)), se = unname(SE(fit)), df = fit$df.residual)
  jsonlite::toJSON(record, auto_unbox = TRUE, digits = I(11))
})
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path(here, "r_surveys.json"))
