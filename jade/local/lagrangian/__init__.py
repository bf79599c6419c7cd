"""An augmented Lagrangian method, for models whose Jacobian is too large to hold."""
