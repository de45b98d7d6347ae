"""What `effects` computes: limits on the sd of effects, on shares, and by quantile."""
