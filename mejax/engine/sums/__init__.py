"""The one costly step: summing ψ, its Jacobian and ψψ' over rows, by XLA or by a native loop."""
