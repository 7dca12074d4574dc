"""The Pyomo components, and their translation to array programs."""
