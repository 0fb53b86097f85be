# Prints answers.csv: metafor's fit to the studies in studies.csv.
#   Rscript answer.R > answers.csv
suppressMessages(library(metafor))
studies <- read.csv("studies.csv")
rows <- lapply(split(studies, studies$set), function(own) {
  fit <- rma(estimate, variance, data = own, method = "PM", test = "knha", control = list(tol = 1e-12))
  new <- predict(fit)
  data.frame(
    set = own$set[1], estimate = fit$b[1], se = fit$se, lower = fit$ci.lb, upper = fit$ci.ub,
    sd = sqrt(fit$tau2), q = fit$QE, pvalue = fit$QEp,
    i2 = rma(estimate, variance, data = own, method = "DL")$I2 / 100,
    prediction_lower = new$pi.lb, prediction_upper = new$pi.ub
  )
})
write.csv(do.call(rbind, rows), row.names = FALSE)
