"""From an estimate to labelled tables, text and plots."""
