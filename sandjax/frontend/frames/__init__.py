"""The columns of a data frame, in the types and with the meaning that their owner intended."""
