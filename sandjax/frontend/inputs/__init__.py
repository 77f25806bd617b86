"""From a data frame and the arguments of a fit to checked arrays."""
