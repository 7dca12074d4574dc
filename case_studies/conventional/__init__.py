"""Studies of conventional targets, against answers that do not come from sborm."""
