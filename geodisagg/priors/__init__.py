"""Predict each unit's shares from the survey, before the totals are imposed."""
