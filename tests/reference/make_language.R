# Draws formulas and subsets from a grammar, and records what R makes of each.
#   Rscript tests/reference/make_language.R [count] [seed] [folder]
# Writes language.csv and language.json. Needs the R package jsonlite.
library(splines)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
given <- commandArgs(TRUE)
count <- if (length(given) > 0) as.integer(given[1]) else 400
set.seed(if (length(given) > 1) as.integer(given[2]) else 1)
folder <- if (length(given) > 2) given[3] else here

n <- 160
gappy <- function(values) replace(values, runif(n) < 0.1, NA)
d <- data.frame(
  y = round(rnorm(n, 10, 2), 2), w = round(runif(n, 1, 9), 1),
  x = round(rnorm(n), 2), z = round(runif(n, 0.5, 9), 2),
  small = sample(-120:120, n, TRUE),  # read as int8
  k = sample(0:4, n, TRUE), offset = sample(1:30, n, TRUE), a.gap = gappy(round(rnorm(n, 3), 1)),
  flag = runif(n) < 0.5, maybe = gappy(runif(n) < 0.4),
  g = sample(c("a", "b", "c"), n, TRUE), class = sample(c("hi", "lo"), n, TRUE),
  h.gap = gappy(sample(c("p", "q", "r"), n, TRUE))
)
write.csv(d, file.path(folder, "language.csv"), row.names = FALSE)

# A rule's alternatives name other rules in <angle brackets>. The first two never recurse.
grammar <- list(
  column = c("x", "z", "small", "k", "offset", "a.gap"),
  constant = c("2", "3", "0.5", "1L", "10", "1e1"),
  number = c(
    "<column>", "<column>", "<number> + <number>", "<number> - <constant>", "<number> * <number>",
    "<number> / <constant>", "-<number>", "(<number>)", "<column>^2", "-<column>^2", "2^-k",
    "<column> %% 3", "<column> %/% 2", "3 * small %% 7", "small * small", "(<logical>)", "flag",
    "(<logical>) + (<logical>)", "(<logical>) * <number>", "log(z)", "log(offset, 2)",
    "log(z, base = 3)", "sqrt(abs(<number>))", "exp(x)", "floor(<column>)", "round(<column>, 1)",
    "ifelse(<logical>, <number>, <number>)", "ifelse(is.na(a.gap), 0, a.gap)",
    "ifelse(k == 0, NA, k)", "pmin(<number>, <number>)", "pmax(<number>, <constant>, x)",
    "pmax(a.gap, x, na.rm = TRUE)", "as.numeric(<logical>)", "as.numeric(factor(g))",
    "as.integer(<column>)", "x - mean(x)", "a.gap / sd(a.gap, na.rm = TRUE)", "z / max(z)"
  ),
  text = c("g", "h.gap", "class", "ifelse(<logical>, 'a', 'q')", "toupper(g)"),
  compare = c("<", "<=", ">", ">=", "==", "!="),
  logical = c(
    "flag", "maybe", "<number> <compare> <constant>", "<number> <compare> <number>",
    "<logical> & <logical>", "<logical> | <logical>", "<logical> & <logical> | <logical>",
    "!<logical>", "(<logical>)", "!(<logical>)", "is.na(<number>)", "!is.na(h.gap)",
    "<text> == 'a'", "<text> != \"q\"", "<text> %in% c('a', 'p', 'hi')", "g > 'a'",
    "<column> %in% c(1, 2, 3)", "k %in% 2:4", "!k %in% c(0, 1)", "a.gap %in% c(3, NA)",
    "xor(<logical>, flag)", "maybe == TRUE", "x > median(x)", "k & flag", "complete.cases(a.gap, maybe)"
  ),
  main = c(
    "<column>", "g", "class", "flag", "maybe", "h.gap", "I(<number>)", "I(<logical>)",
    "I(<logical>)", "(<column> > 2)", "factor(k)", "as.factor(<logical>)", "log(z)", "is.na(a.gap)",
    "ns(z, 3)", "ns(a.gap, df = 2)", "ns(x, knots = c(-0.5, 0.5))", "poly(x, 2)", "scale(z)",
    "poly(z, 2, raw = TRUE)", "bs(z, knots = 4, Boundary.knots = c(0, 10))", "cut(z, 3)",
    "cut(a.gap, c(-Inf, 2, 3, Inf))", "cut(k, c(0, 2, 4), include.lowest = TRUE)",
    "cut(k, c(0, 1, 3, 5), right = FALSE, labels = c('no', 'few', 'many'))",
    "cut(x, quantile(x, seq(0, 1, 0.25)), include.lowest = TRUE)", "relevel(factor(g), ref = 'c')",
    "factor(g, levels = c('b', 'c', 'a'))", "interaction(class, <logical>)", "paste(class, flag)",
    "ifelse(<logical>, 'yes', 'no')", "addNA(h.gap)", "pmin(<number>, 2)"
  ),
  term = c(
    "<main>", "<main>", "<main>", "<main>:<main>", "<main> * <main>", "<main>/<main>",
    "<main> %in% <main>", "(<main> + <main>)^2", "(<main> + <main>):<main>",
    "<main> * (<main> + <main>)", "(<main> + <main>)/<main>", "g * class - class",
    "x * g - x:g", "g:class:flag", "(x + g + flag)^3 - x:g:flag", "(1 + <main>) * <main>"
  ),
  right = c(
    "<term>", "<term> + <term>", "<term> + <main> + <main>", "0 + <term>", "<term> - 1",
    "-1 + <main> + <term>", "(0 + <main>) + <main>", "<term> + offset(<number>)", "1 + <term>"
  ),
  response = c("y", "y", "y", "log(y)", "y - <number>", "y / z", "y^2", "y > 10", "y + <number>"),
  formula = "<response> ~ <right>"
)

draw <- function(rule, depth = 0) {
  choices <- grammar[[rule]]
  if (depth > 5 && rule %in% c("number", "logical", "text")) choices <- choices[1:2]
  text <- choices[sample(length(choices), 1)]
  while ((at <- regexpr("<[a-z]+>", text)) > 0) {
    inner <- gsub("[<>]", "", regmatches(text, at))
    regmatches(text, at) <- draw(inner, depth + 1)
  }
  text
}

# Weighted least squares on R's model matrix; sums of the fitted values stand for them all.
probes <- cbind(1, sin(1:n), cos((1:n)^2))
of_formula <- function(text) {
  frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE)
  x <- model.matrix(terms(frame), frame)
  rows <- as.integer(rownames(frame))
  stopifnot(ncol(x) < 50, length(rows) > 80, var(as.numeric(model.response(frame))) > 0)
  # svyeff computes these two after dropping rows, and says so; R computes them before.
  stopifnot(length(rows) == n || !grepl("scale|poly\\(x", text))
  fit <- lm.wfit(x, as.numeric(model.response(frame)), d$w[rows], offset = model.offset(frame))
  stopifnot(fit$rank > 0)
  list(formula = text, rows = length(rows), rank = fit$rank,
       sums = c(crossprod(probes[rows, ], fit$fitted.values)))
}
of_subset <- function(text) {
  inside <- 1:n %in% rownames(eval(bquote(subset(d, .(str2lang(text))))))
  stopifnot(any(inside))
  list(subset = text, inside = paste(packBits(inside), collapse = ""))
}

# What R itself refuses or warns of has no answer to compare with.
collect <- function(rule, describe) {
  found <- list()
  while (length(found) < count) {
    text <- draw(rule)
    record <- tryCatch(describe(text), error = function(e) NULL, warning = function(w) NULL)
    if (!is.null(record) && nchar(text) < 160) found[[text]] <- record
  }
  lines <- sapply(found, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11))
  paste(lines, collapse = ",\n")
}
writeLines(
  c('{"formulas": [', collect("formula", of_formula), '], "subsets": [', collect("logical", of_subset), "]}"),
  file.path(folder, "language.json")
)
