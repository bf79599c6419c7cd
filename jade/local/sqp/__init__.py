"""Sequential quadratic programming, for models with derivatives or smooth values."""
