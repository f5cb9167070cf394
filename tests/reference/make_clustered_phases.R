# Writes clustered_cohort.csv, a simulated survey, and r_clustered_phases.json: R's fits to its subsamples.
#   Rscript tests/reference/make_clustered_phases.R
suppressMessages(library(survey))
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "shared.R"))

set.seed(24)
psu <- rep(1:48, sample(4:12, 48, TRUE))
size <- length(psu)
d <- data.frame(id = 1:size, psu = psu, h = (psu - 1) %/% 16, x = round(rnorm(size) + rnorm(48)[psu], 3))
d$y <- round(d$x + d$h + rnorm(48)[psu] + rnorm(size), 3)
d$high <- as.numeric(d$x > 0.5)
d$psus <- c(40, 90, 300)[d$h + 1]
d$p <- 16 / d$psus
d$rows <- 3 * ave(d$id, psu, FUN = length)
d$by_row <- runif(size) < 0.25 + 0.3 * d$high
d$odd <- psu %% 2
d$by_psu <- psu %in% sample(48, 22)
write.csv(d, file.path(here, "clustered_cohort.csv"), row.names = FALSE)

rows <- function(first, ...) twophase(list(first, ~id), subset = ~by_row, data = d, ...)
whole <- function(...) twophase(list(~psu, ~psu), subset = ~by_psu, data = d, ...)
designs <- list(
  rows = rows(~psu, strata = list(~h, ~high), fpc = list(~psus, NULL)),
  whole = whole(strata = list(~h, ~odd), fpc = list(~psus, NULL)),
  poisson = rows(~psu, strata = list(NULL, ~high), probs = list(~p, NULL)),
  elements = rows(~id, strata = list(NULL, ~high), fpc = list(~I(0 * id + 2000), NULL))
)
plain_cohort <- rows(~id, strata = list(NULL, ~high))
designs$calibrated <- calibrate(plain_cohort, ~ x + factor(h), phase = 2, calfun = "linear")
found <- lapply(designs, function(design) list(
  mean = plain(svymean(~y, design)),
  total = plain(svytotal(~y, design)),
  linear = plain(converged(y ~ x, design, gaussian()))
))
writeLines(jsonlite::toJSON(found, digits = 12, auto_unbox = TRUE), file.path(here, "r_clustered_phases.json"))
