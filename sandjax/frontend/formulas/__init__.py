"""From a formula and the columns of a frame to a design matrix."""
