"""Expression trees: parsed from text, evaluated on arrays and intervals, and separated."""
