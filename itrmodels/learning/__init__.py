"""Arrays to rules: loss, solver, kernels, nuisance fits, fusion and tuning."""
