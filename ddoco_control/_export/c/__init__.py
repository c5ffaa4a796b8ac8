"""Generated C: the kernel's own source, with a controller's tables."""
