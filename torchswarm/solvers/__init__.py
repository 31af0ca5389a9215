"""How a problem is answered. Tensors in, tensors out: no dates, tickers or files."""
