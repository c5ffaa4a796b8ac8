"""What the plan minimises, its limits' rows, and its horizon."""
