"""Records, and the ways to come by one."""
