"""Which local method the default solver uses, when, and from where."""
