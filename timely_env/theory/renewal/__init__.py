"""The paper's theorems, for any service law."""
