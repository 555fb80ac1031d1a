"""Bags of every kind, as topics, messages and scans."""
