"""A fitted model, and its out-of-sample evaluation, refit bootstrap and comparison with others."""
