"""The front door: data frames in, labelled results out."""
