"""These commands found a farm, or change its shape and its limits."""
