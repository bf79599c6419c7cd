"""What derivatives buy: local solves, and the sensitivity of the answer."""
