"""Questions to ask of a fitted model: which inputs matter, and what to run next."""
