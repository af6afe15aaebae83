"""The source papers' experiments, on our corpora."""
