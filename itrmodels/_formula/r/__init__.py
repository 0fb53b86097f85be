"""R's formulas: their spelling, operators, functions and logic, as Python expressions."""
