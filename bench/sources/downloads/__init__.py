"""Fetches and unpacks the benchmarks' files."""
