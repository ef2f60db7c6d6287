# Writes bfi.json: the correlations of psych's 25 bfi items, pair by pair along the rows.
items <- psych::bfi[, 1:25]
pairs <- function(matrix) paste(round(t(matrix)[lower.tri(matrix)], 4), collapse = ", ")
full_information <- unclass(lavaan::lavCor(items, missing = "ml", output = "cor"))
cat(sprintf(
  '{\n"full_information": [%s],\n"polychoric": [%s]\n}\n',
  pairs(full_information), pairs(psych::polychoric(items)$rho)
), file = "bfi.json")
