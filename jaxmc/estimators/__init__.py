"""The public verbs, one a file, and the run that they share."""
