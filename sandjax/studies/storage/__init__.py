"""Keep results on disk, and tell whether they belong to the study that is about to run."""
