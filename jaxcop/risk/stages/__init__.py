"""Running a plan: the margins, the fits and the scenarios of all its days."""
