"""A physical plant with known truth, served over the real wire protocols."""
