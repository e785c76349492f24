"""Figures from days before an experiment in, a recommended design out."""
