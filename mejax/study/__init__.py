"""Studies of a design: Monte Carlo, asymptotics by quadrature, and checks of one against the other.
"""
