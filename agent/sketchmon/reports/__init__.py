"""A window's report as text for people and spreadsheets."""
