"""Jade beside its peers. `scripts/compare` runs this."""
