"""The mathematics, in torch alone: float64, Cholesky, batched over leading dimensions."""
