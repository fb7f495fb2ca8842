"""General constraints: `interior` for problems that can be factorized, and `augmented` beyond."""
