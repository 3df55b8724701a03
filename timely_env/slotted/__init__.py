"""The slotted tier: sources that are finite Markov chains, scheduled over a few channels. It is a restless bandit."""
