"""Text tables with a row for each instant: plain CSV and TSV, and the files of some devices."""
