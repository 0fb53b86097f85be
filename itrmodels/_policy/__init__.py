"""The paper's algorithms: from contrasts to tuned rules."""
