"""Turn survey points into classes joined to units and layers."""
