# Prints the answers of R's survival package for survival.csv, as A less B and A less C.
#   Rscript survival.R > survival_answers.csv
library(survival)
trial <- read.csv("survival.csv")
horizon <- 4
say <- function(case, estimate, se) data.frame(case, versus = c("B", "C"), estimate, se)
cox <- function(case, fit) say(case, -coef(fit), sqrt(diag(vcov(fit))))
means <- function(case, mean, se) say(case, mean[1] - mean[2:3], sqrt(se[1]^2 + se[2:3]^2))
trial$stabilized <- trial$w / ave(trial$w, trial$arm)
plain <- survfit(Surv(time, status == 1) ~ arm, trial)
at <- summary(plain, times = horizon)
rmst <- summary(plain, rmean = horizon)$table
weighted <- summary(survfit(Surv(time, status == 1) ~ arm, trial, weights = w, robust = TRUE), times = horizon)
competing <- summary(survfit(Surv(time, factor(status)) ~ arm, trial), times = horizon)
write.csv(row.names = FALSE, rbind(
  cox("hazard", coxph(Surv(time, status == 1) ~ arm, trial)),
  cox("weighted hazard", coxph(Surv(time, status == 1) ~ arm, trial, weights = stabilized, robust = TRUE)),
  means("survival", at$surv, at$std.err),
  means("rmst", rmst[, "rmean"], rmst[, "se(rmean)"]),
  means("weighted survival", weighted$surv, weighted$std.err),
  means("competing", 1 - competing$pstate[, 2], competing$std.err[, 2])
))
