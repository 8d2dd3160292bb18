"""Elliptical and Archimedean copulas of any dimension."""
