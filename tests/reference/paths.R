# Writes paths.json from lavaan: Rscript tests/reference/paths.R > tests/reference/paths.json
suppressMessages(library(lavaan))
set.seed(1)
names <- c("x", "w", "m", "k", "y", "z")
models <- c(
  "y ~ x + w + m",
  "m ~ x; y ~ m + x",
  "m ~ x; y ~ m",
  "m ~ x + w; k ~ x; y ~ m + k + w",
  "m ~ x; k ~ m + x; y ~ k + m; z ~ y + w",
  "y + z ~ x + m; m ~ w",
  "y + z ~ x + w; x ~~ w; y ~~ z",
  "y ~ x; z ~ w; y ~~ z",
  "m ~ x; k ~ w; y ~ m; z ~ k + y; m ~~ k; k ~~ y",
  "m ~ x; k ~ x + w; y ~ w; m ~~ k + y; k ~~ y; z ~ m + y",
  "m ~ x + w; y ~ m; y ~~ m ! x and w are instruments",
  "y ~ 1 + x; m ~ 1; m ~ y; y ~~ y"
)
json <- function(m) {
  rows <- apply(m, 1, function(row) paste(sprintf("%.12g", row), collapse = ", "))
  paste0("[[", paste(rows, collapse = "], ["), "]]")
}
cases <- sapply(models, function(model) {
  corr <- round(cor(matrix(rnorm(120), 20) + rnorm(20)), 2)
  dimnames(corr) <- list(names, names)
  fit <- lavaan(model, sample.cov = corr, sample.nobs = 500, sample.cov.rescale = FALSE,
                auto.var = TRUE, int.ov.free = TRUE,
                sample.mean = if (grepl("~ 1", model)) setNames(rep(0, 6), names))
  stopifnot(lavInspect(fit, "converged"))
  estimates <- lavInspect(fit, "est")
  used <- rownames(estimates$beta)
  r2 <- lavInspect(fit, "rsquare")
  sprintf(
    paste('{"model": "%s", "labels": ["%s"], "corr": %s, "direct": %s, "errors": %s,',
          '"implied": %s, "r2": {%s}, "srmr": %.12g}'),
    model, paste(used, collapse = '", "'), json(corr[used, used]), json(estimates$beta),
    json(estimates$psi), json(fitted(fit)$cov[used, used]),
    paste(sprintf('"%s": %.12g', names(r2), r2), collapse = ", "),
    fitMeasures(fit, "srmr_bentler_nomean")
  )
})
cat("[\n", paste(cases, collapse = ",\n"), "\n]\n", sep = "")
