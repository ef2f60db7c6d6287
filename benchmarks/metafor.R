# Fit rma.mv on Fisher's z. Arguments: a folder that holds studies.csv, and a covariance structure.
suppressMessages(library(metafor))
given <- commandArgs(trailingOnly = TRUE)
studies <- read.csv(file.path(given[1], "studies.csv"))
seconds <- system.time({
  z <- rcalc(r ~ a + b | study, ni = n, data = studies, rtoz = TRUE)
  fit <- rma.mv(yi, z$V, mods = ~ 0 + a.b, random = ~ a.b | study, struct = given[2],
                data = z$dat, control = list(iter.max = 2000, eval.max = 4000, rel.tol = 1e-7))
})[["elapsed"]]
pairs <- sub("^a.b", "", rownames(fit$beta))
between <- as.matrix(fit$G)[pairs, pairs]
write.csv(data.frame(row.names = pairs, seconds, mean = c(fit$beta), between + fit$vb),
          file.path(given[1], "fit.csv"))
