"""What every search works with: the box, the constraints, scores, the ledger and the parts."""
