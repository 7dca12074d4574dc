"""Conventional targets, met by a sequence of buffered problems."""
