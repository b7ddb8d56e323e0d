"""One iteration for every threat and objective, with or without artificial noise. docs/models.md derives it.

It works on precoders [B, N, S] in an orthonormal basis of the currents that the receivers hear. Their
S = K + L columns are the users' streams, then the streams of artificial noise.
"""
