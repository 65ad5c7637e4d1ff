"""Designs beside the catalogues and the peers."""
