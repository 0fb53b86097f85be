# Reads expressions from standard input, and prints the columns that model.frame gives each.
suppressMessages({library(splines); library(survival)})
data <- read.csv(commandArgs(TRUE)[1], na.strings = "")
data$grade <- ordered(data$grade, levels = c("low", "mid", "high", "top"))
data$dose <- ordered(data$dose)
data$f <- factor(data$f)

show <- function(values) {
  if (is.factor(values) || is.character(values)) {
    cells <- ifelse(is.na(values), "null", paste0('"', values, '"'))
  } else {
    values <- as.numeric(unclass(values))
    cells <- ifelse(is.na(values), "null", sub("Inf", "Infinity", sprintf("%.10g", values)))
  }
  paste0("[", paste(cells, collapse = ","), "]")
}

for (code in readLines(file("stdin"))) {
  answer <- tryCatch(
    suppressWarnings({
      frame <- model.frame(as.formula(paste("~", code)), data, na.action = na.pass)
      stopifnot(ncol(frame) == 1, nrow(frame) == nrow(data))
      show(frame[[1]])
    }),
    error = function(e) "null"
  )
  cat(answer, "\n")
}
