"""A system of two-limit Tobit equations with random effects and spatial errors."""
