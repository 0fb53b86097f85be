"""What the patients of a study say about the coefficients, and how precisely."""
