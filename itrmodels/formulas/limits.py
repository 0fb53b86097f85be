"""The size limits that formulas, screens and rule files share."""

MAX_COLUMNS = 1000
MAX_DEGREE, MAX_KNOTS = 10, 200
