"""Rule files, and reading what earlier releases saved."""
