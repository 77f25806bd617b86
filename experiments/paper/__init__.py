"""Scripts that reproduce Young and Shah (2024). docs/reference/paper.md gives their results."""
