"""The size limit that formulas, screens and rule files share."""

MAX_COLUMNS = 1000
