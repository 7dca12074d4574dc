"""Models with recourse against their extensive forms: the answers on small ones, and the time on a grid."""
