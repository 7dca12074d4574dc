"""Starts beyond a local optimum: other gate members, other integers, other regions."""
