"""Policy adapters: from whatever a user passes as a policy, to a runner that plays it as it really acts.

`adapt.py` is the entry. Every policy is called as `contract.py` says. The adapters that lead there are a closed list:
a function, SB3, torch and JAX.
"""
