"""Score tests of terms that a fit lacks, and how their statistics vary by chance."""
