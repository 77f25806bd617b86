"""From a tuned problem to an estimate and its variance, as plain functions and objects."""
