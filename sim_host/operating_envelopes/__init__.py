"""Operating envelopes: each customer's export and import limits, safe in every combination. See docs/envelopes.md."""
