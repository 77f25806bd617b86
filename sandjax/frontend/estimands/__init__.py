"""What is being estimated: average effects, and checks that the weights have not changed it."""
