# Prints the answers of metafor 4.8 and netmeta 3.2 for the reviews in a file of arm-level tables.
#   Rscript answers.R reviews.csv > answers.csv
# With a second argument, the rows that are about single studies are left out.
suppressMessages({library(metafor); library(netmeta)})
arguments <- commandArgs(TRUE)
reviews <- read.csv(arguments[1])
exact <- list(threshold = 1e-12, tol = 1e-12, maxiter = 10000, stepadj = 0.5)
measures <- c(RD = "difference", RR = "risk_ratio", OR = "odds_ratio", MD = "difference", SMD = "smd")
answers <- list()

say <- function(table, key, ...) {
  if (length(arguments) > 1 && table %in% c("study", "weights", "leave_one_out")) return()
  values <- cbind(...)
  cells <- apply(values, 1, function(row) paste0(colnames(values), "=", signif(row, 8), collapse = " "))
  answers[[length(answers) + 1]] <<- data.frame(
    review = name, measure = measures[[measure]], tau2 = tolower(method), table, key, cells
  )
}
interval <- function(table, key, fit) {
  estimate <- if (inherits(fit, "rma")) fit$beta else fit$estimate
  say(table, key, estimate = c(estimate), se = fit$se, lower = fit$ci.lb, upper = fit$ci.ub, pvalue = fit$pval)
}

two_arms <- function(arms) {
  labels <- sort(unique(arms$arm))
  first <- arms[arms$arm == labels[1], ]
  second <- arms[arms$arm == labels[2], ]
  second <- second[match(first$study, second$study), ]
  es <- if (measure %in% c("MD", "SMD")) {
    escalc(measure, m1i = first$mean, sd1i = first$sd, n1i = first$n,
           m2i = second$mean, sd2i = second$sd, n2i = second$n)
  } else {
    escalc(measure, ai = first$events, n1i = first$n, ci = second$events, n2i = second$n)
  }
  pair <- paste(labels, collapse = " vs ")
  studies <- paste0(pair, "|", first$study)
  fit <- rma(yi, vi, data = es, method = method, test = if (nrow(es) > 2) "adhoc" else "z", control = exact)
  new <- predict(fit)
  interval("table", paste0(pair, "|pooled"), fit)
  say("between", pair, sd = sqrt(fit$tau2), i2 = fit$I2 / 100, q = fit$QE, pvalue = fit$QEp,
      prediction_lower = new$pi.lb, prediction_upper = new$pi.ub)
  column <- intersect(c("year", "latitude"), names(first))
  if (nrow(es) > 3 && !anyNA(first[[column]])) {
    es$x <- first[[column]]
    slope <- rma(yi, vi, mods = ~ x, data = es, method = method, test = "adhoc", control = exact)
    interval("regression", paste0(pair, "|", c("Intercept", column)), slope)
  }
  if (method != "REML") return()
  rows <- summary(es)
  say("study", studies, estimate = rows$yi, se = rows$sei, lower = rows$ci.lb, upper = rows$ci.ub, pvalue = rows$pval)
  interval("common", pair, rma(yi, vi, data = es, method = "EE"))
  say("weights", studies, weight = weights(fit) / 100)
  interval("leave_one_out", studies, leave1out(fit))
  if (nrow(es) >= 10) {
    egger <- regtest(fit, model = "lm")
    say("small_study", pair, statistic = egger$zval, df = egger$dfs, pvalue = egger$pval)
  }
}

network <- function(arms) {
  pairs <- if (measure == "MD") {
    pairwise(arm, n = n, mean = mean, sd = sd, studlab = study, data = arms, sm = measure)
  } else {
    # As in escalc, a half is added to every cell of a study that has an empty one.
    empty <- ave(arms$events == 0 | arms$events == arms$n, arms$study, FUN = any)
    arms <- transform(arms, events = events + empty / 2, n = n + empty)
    pairwise(arm, event = events, n = n, studlab = study, data = arms, sm = measure)
  }
  net <- netmeta(pairs, method.tau = method, prediction = TRUE, tol.multiarm = 1e-6,
                 control = list(optimizer = "Nelder-Mead", reltol = 1e-15, maxit = 5000))
  wald <- function(table, key, estimate, se) {
    z <- qnorm(0.975)
    say(table, key, estimate, se, lower = estimate - z * se, upper = estimate + z * se,
        pvalue = 2 * pnorm(-abs(estimate / se)))
  }
  for (both in combn(net$trts, 2, simplify = FALSE)) {
    a <- both[1]; b <- both[2]; pair <- paste(a, "vs", b)
    wald("network", pair, net$TE.random[a, b], net$seTE.random[a, b])
    if (method != "REML") next
    made <- pairs$studlab[pairs$treat1 %in% both & pairs$treat2 %in% both]
    if (length(made) > 1) {
      wald("table", paste0(pair, "|pooled"), net$TE.direct.random[a, b], net$seTE.direct.random[a, b])
      wald("common", pair, net$TE.direct.common[a, b], net$seTE.direct.common[a, b])
      say("between", pair, sd = net$tau, i2 = net$I2.direct[a, b], q = net$Q.direct[a, b],
          prediction_lower = net$lower.predict[a, b], prediction_upper = net$upper.predict[a, b])
    }
    rest <- pairs[!pairs$studlab %in% made, ]
    parts <- netconnection(rest$treat1, rest$treat2, rest$studlab)
    if (all(both %in% rownames(parts$D.matrix)) && is.finite(parts$D.matrix[a, b])) {
      rest <- rest[is.finite(parts$D.matrix[a, rest$treat1]), ]
      other <- netmeta(TE, seTE, treat1, treat2, studlab, data = rest, sm = measure, tau.preset = net$tau)
      wald("table", paste0(pair, "|indirect"), other$TE.random[a, b], other$seTE.random[a, b])
      if (length(made)) {
        wald("consistency", pair, net$TE.direct.random[a, b] - other$TE.random[a, b],
             sqrt(net$seTE.direct.random[a, b]^2 + other$seTE.random[a, b]^2))
      }
    }
  }
  if (method != "REML") return()
  say("ranking", net$trts, p_score = netrank(net, small.values = "undesirable")$ranking.random)
  q <- decomp.design(net)$Q.decomp
  say("inconsistency", c("total", "within designs", "between designs"), q = q$Q, df = q$df, pvalue = q$pval)
}

for (name in unique(reviews$review)) {
  arms <- reviews[reviews$review == name, ]
  is_network <- length(unique(arms$arm)) > 2
  # netmeta has Cohen's d and not Hedges' g, and no estimator of Paule and Mandel.
  for (measure in if (anyNA(arms$events)) c("MD", if (!is_network) "SMD") else c("RD", "RR", "OR")) {
    for (method in c("REML", "DL", if (!is_network) "PM")) {
      suppressWarnings(if (is_network) network(arms) else two_arms(arms))
    }
  }
}
write.csv(do.call(rbind, answers), row.names = FALSE, quote = FALSE)
