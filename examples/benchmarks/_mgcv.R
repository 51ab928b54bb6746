# Fit mgcv's bam to a table whose last column is the value, and predict at other scenarios.
# The model has a cubic spline for each factor, up to four pairs, and weights from a variance model.
suppressMessages(library(mgcv))
folder <- commandArgs(trailingOnly = TRUE)
n_factors <- scan(file.path(folder, "n_factors"), quiet = TRUE)
read_table <- function(name, n_columns) {
  path <- file.path(folder, name)
  as.data.frame(matrix(readBin(path, "double", file.size(path) / 8), ncol = n_columns, byrow = TRUE))
}
rows <- read_table("rows", n_factors + 1)
factors <- names(rows)[1:n_factors]
names(rows)[n_factors + 1] <- "y"
started <- proc.time()[["elapsed"]]

levels <- sapply(rows[factors], function(x) length(unique(x)))
terms <- ifelse(levels > 3, sprintf("s(%s, bs = 'cr', k = %d)", factors, pmin(levels, 10)), factors)
fit <- function(response, terms, weights) {
  bam(reformulate(terms, response), data = rows, weights = weights, discrete = TRUE)
}
weights <- rep(1, nrow(rows))
first <- fit("y", terms, weights)
errors <- rows$y - fitted(first)

# The variance is a smooth function of the fitted value, fitted to the squared residuals.
noise <- data.frame(square = errors^2 / mean(errors^2) + 0.02, level = rank(fitted(first)))
variance <- bam(square ~ s(level, bs = "cr"), Gamma("log"), noise, discrete = TRUE)
weights <- 1 / fitted(variance)
weights <- weights / mean(weights)

# A pair enters if its product explains the residuals with a t statistic above three.
smooth <- factors[levels > 5]
if (length(smooth) > 1) {
  pairs <- combn(smooth, 2)
  scores <- apply(pairs, 2, function(pair) {
    parts <- rows[[pair[1]]] * rows[[pair[2]]] * weights * errors
    abs(sum(parts)) / sqrt(sum(parts^2))
  })
  for (k in head(order(-scores), min(4, sum(scores > 3)))) {
    terms <- c(terms, sprintf("ti(%s, %s, k = 5)", pairs[1, k], pairs[2, k]))
  }
}
final <- fit("y", terms, weights)
seconds <- proc.time()[["elapsed"]] - started
predicted <- predict(final, read_table("scenarios", n_factors))
writeBin(c(seconds, as.numeric(predicted)), file.path(folder, "result"))
