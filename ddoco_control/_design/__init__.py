"""All that is done once: from a fit and the options to the parts of a step."""
