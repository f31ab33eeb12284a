"""How far the estimates can be trusted: standard errors, the bootstrap and the posterior."""
