"""The parts of scripts/papers.py."""
