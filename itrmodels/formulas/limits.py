"""The size limits that formulas, screens and rule files share."""

MAX_COLUMNS = 1000
MAX_DEGREE = 10
MAX_LISTED = MAX_COLUMNS + 2  # knots or labels in one list: enough for the widest term
