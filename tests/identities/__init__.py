"""Two ways of saying the same thing must give the same answer, in everything that a fit offers."""
