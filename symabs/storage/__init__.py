"""Saved certificates. Opening one proves it again, so nothing in a file is taken on trust."""

from symabs.storage.files import load, save, verify

__all__ = ["load", "save", "verify"]
