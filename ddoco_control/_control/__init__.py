"""The step of the controller: estimate, target and plan."""
