"""Survival models: Cox and Weibull regression, baseline hazards and Kaplan-Meier curves."""
