"""Maps and plots in Matplotlib, and an interactive map for notebooks."""
