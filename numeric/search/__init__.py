"""Searches over parameters and over the surplus, each step of which is a solve."""
