"""Rare targets: solves on adaptive samples until new ones agree."""
