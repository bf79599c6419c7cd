"""A trust-region method on surrogates, for models without derivatives."""
