"""Results and checkpoints on disk, and the migrations of their formats."""
