"""Compact finite differences with explicit steps, as published by Kharghani."""
