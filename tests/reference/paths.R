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
  "y + z ~ x + m; m ~ w"
)
json <- function(m) {
  rows <- apply(m, 1, function(row) paste(sprintf("%.12g", row), collapse = ", "))
  paste0("[[", paste(rows, collapse = "], ["), "]]")
}
cases <- sapply(models, function(model) {
  corr <- round(cor(matrix(rnorm(120), 20) + rnorm(20)), 2)
  dimnames(corr) <- list(names, names)
  fit <- lavaan(model, sample.cov = corr, sample.nobs = 500, sample.cov.rescale = FALSE,
                auto.var = TRUE)
  stopifnot(lavInspect(fit, "converged"))
  estimates <- lavInspect(fit, "est")
  used <- rownames(estimates$beta)
  r2 <- lavInspect(fit, "rsquare")
  sprintf(
    paste('{"model": "%s", "labels": ["%s"], "corr": %s, "direct": %s, "errors": %s,',
          '"implied": %s, "r2": {%s}}'),
    model, paste(used, collapse = '", "'), json(corr[used, used]), json(estimates$beta),
    json(estimates$psi), json(fitted(fit)$cov[used, used]),
    paste(sprintf('"%s": %.12g', names(r2), r2), collapse = ", ")
  )
})
cat("[\n", paste(cases, collapse = ",\n"), "\n]\n", sep = "")
