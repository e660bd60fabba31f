"""Production, livestock and other published amounts, placed on the land of their classes."""
