"""The working covariances to choose from. They import only what a user's own can."""
