"""Cell files in, results out."""
