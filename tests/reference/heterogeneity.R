# Writes heterogeneity.json from metafor, for a made-up sheet:
# Rscript tests/reference/heterogeneity.R > tests/reference/heterogeneity.json
suppressMessages(library(metafor))
set.seed(1)
k <- 18
sheet <- data.frame(n = sample(30:400, k), year = sample(1995:2020, k, TRUE),
                    site = rep(c("coast", "hills", "plain"), k / 3))
pairs <- c("a_b", "a_c", "b_c")
for (i in 1:3) sheet[[pairs[i]]] <- round(tanh(rnorm(k, 0.3, 0.06 * i) + 0.1 * (sheet$site == "coast")), 2)
sheet$a_c[c(2, 5, 9)] <- NA
sheet$b_c[sheet$site == "plain"] <- NA
models <- list(none = ~1, year = ~year, "year site" = ~ year + site)
cases <- sapply(names(models), function(name) {
  rows <- sapply(pairs, function(pair) {
    own <- sheet[!is.na(sheet[[pair]]), ]
    effects <- escalc("ZCOR", ri = own[[pair]], ni = own$n, data = own)
    fit <- rma(yi, vi, mods = models[[name]], data = effects)
    sprintf('{"k": %d, "n": %d, "q": %.12g, "q_df": %d, "q_p": %.12g, "typical": %.12g}',
            fit$k, sum(own$n), fit$QE, fit$k - fit$p, fit$QEp, fit$vt)
  })
  sprintf('"%s": [%s]', name, paste(rows, collapse = ", "))
})
text <- paste(capture.output(write.csv(sheet, row.names = FALSE, quote = FALSE)), collapse = "\\n")
cat('{"sheet": "', text, '",\n', paste(cases, collapse = ",\n"), "\n}\n", sep = "")
