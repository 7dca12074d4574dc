"""The linear program of a recourse block, solved on many samples."""
