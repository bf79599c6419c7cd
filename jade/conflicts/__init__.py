"""What must give when no design is feasible: `jade.relaxations`."""
