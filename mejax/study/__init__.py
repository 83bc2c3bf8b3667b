"""Studies of a design: Monte Carlo, asymptotics by quadrature, and checks between them."""
