"""The paper's Algorithms 1 and 2: from the studies' arrays to tuned rules.

``itrmodels.paper`` has the same steps on plain arrays. Here ``pipeline.learn`` runs them:

    Algorithm 1
      (i), (ii)     g and the residuals delta     paper_contrasts.PaperContrasts.fit
      (iii)         SepL, with lambda tuned       sepl.fit_sepl
      (iv)          the same for every study      pipeline.fit_rules
      (v)(a)-(c)    pseudo-outcomes' residuals    paper_contrasts.PaperContrasts.shift
      (v)(d)        IntLS, with kappa tuned       fusion.Fusion._tune_kappa
      (vi)          the same for every study      pipeline.fit_rules
    Algorithm 2
      (i)           Algorithm 1                   as above
      (ii)          IntLF, kappa_cross tuned      fusion.Fusion._tune_kappa_cross
      (iii)         the same for every study      pipeline.fit_rules

Every step that fits a rule solves ``problem.Problem``, which is equation (7). A patient's contrast
is ``t * delta / pi``: its sign is the label, and its absolute value is the weight. The default
preset takes the same steps with the contrasts of ``model_contrasts``. A donor is another rule that
shares an arm with the rule being fitted. ``constraints`` and ``multi_arm`` go beyond the paper.
"""
