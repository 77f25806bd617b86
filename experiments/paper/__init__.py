"""Scripts that reproduce Young and Shah (2024). docs/paper.md gives their commands and results."""
